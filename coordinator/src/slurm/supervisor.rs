//! Keeps as many jobs in Slurm's queue as there is work for, and replaces those that end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use phasework_proto::status::{NodeState, NodeStatus};
use tokio_util::sync::CancellationToken;

use super::Slurm;
use super::commands::{Commands, SlurmJob, clusters_of, is_passing};
use crate::service::{ReactorHandle, Runs};

/// After this many rounds of failing jobs in a row, with no node at work, the runs fail.
const MAX_FAILED_ROUNDS: u32 = 4;

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);

/// `squeue` loads a controller that everyone shares, so it is asked ever less while nothing changes.
const FIRST_POLL: Duration = Duration::from_secs(1);
const LONGEST_POLL: Duration = Duration::from_secs(30);

/// A refusal that will pass is waited out, with pauses of up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// While `squeue` fails, a job that has begun counts as ended after this long without a node.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

pub(super) struct Supervisor {
    slurm: Slurm,
    commands: Commands,
    runs: Arc<Runs>,
    jobs: Vec<SlurmJob>,
    /// For each job whose node has joined: whether it has solved a task or left in good order.
    joined: HashMap<String, bool>,
    connected: usize,
    failed_rounds: u32,
    /// Refusals in a row that will pass.
    refusals: u32,
    submit_after: Instant,
    poll_interval: Duration,
    last_poll: Instant,
    last_demand: Instant,
}

impl Supervisor {
    pub fn new(slurm: Slurm, commands: Commands, runs: Arc<Runs>) -> Self {
        let (jobs, now) = (commands.recorded_jobs(), Instant::now());
        Self {
            // How an earlier coordinator's jobs end says nothing of this one's.
            joined: jobs.iter().map(|job| (job.id.clone(), true)).collect(),
            slurm,
            commands,
            runs,
            jobs,
            connected: 0,
            failed_rounds: 0,
            refusals: 0,
            submit_after: now,
            poll_interval: FIRST_POLL,
            last_poll: now,
            last_demand: now,
        }
    }

    pub async fn run(mut self, reactor: ReactorHandle, stop: CancellationToken) {
        let look = || async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            reactor.ask(|reactor| (reactor.ready_tasks(), reactor.nodes())).await
        };
        // Only the look is cut short: an sbatch must finish, or its job could never be cancelled.
        while let Some(Some((ready, nodes))) = stop.run_until_cancelled(look()).await {
            self.observe(&nodes);
            if !self.jobs.is_empty() && self.last_poll.elapsed() >= self.poll_interval {
                self.poll(ready > 0, &nodes).await;
            }
            if ready == 0 {
                self.withdraw_if_idle().await;
                continue;
            }
            self.last_demand = Instant::now();
            let wanted = self.wanted(ready, &nodes);
            while self.jobs.len() < wanted && self.may_submit() && !stop.is_cancelled() {
                self.submit().await;
            }
        }
        self.commands.cancel(&self.jobs).await;
        self.commands.remember(&[]);
    }

    fn observe(&mut self, nodes: &[NodeStatus]) {
        let connected = nodes.iter().filter(|node| is_present(node)).count();
        if std::mem::replace(&mut self.connected, connected) != connected {
            self.poll_interval = FIRST_POLL;
        }
        for node in nodes {
            let Some(job) = self.jobs.iter().find(|job| node.job.as_ref() == Some(&job.id)) else {
                continue;
            };
            let was_sound = self.joined.entry(job.id.clone()).or_default();
            let is_sound =
                node.computed > 0 || matches!(node.state, NodeState::Draining | NodeState::Left);
            if is_sound && !std::mem::replace(was_sound, true) {
                self.failed_rounds = 0;
                self.runs.set_slurm_notice(None);
            }
        }
    }

    fn wanted(&self, ready: usize, nodes: &[NodeStatus]) -> usize {
        let most = self.slurm.jobs as usize;
        if self.slurm.idle.is_none() {
            return most;
        }
        let of_jobs = || nodes.iter().filter(|node| node.job.is_some());
        let threads = of_jobs().map(|node| node.threads as usize).max().unwrap_or(1).max(1);
        most.min(of_jobs().filter(|node| is_present(node)).count() + ready.div_ceil(threads))
    }

    /// Before the verdict, the last jobs are waited for: one that is still in the queue may yet
    /// work, as when only the later ones were over a limit of the site's.
    fn may_submit(&self) -> bool {
        Instant::now() >= self.submit_after && !self.awaits_last_jobs()
    }

    fn awaits_last_jobs(&self) -> bool {
        self.failed_rounds >= MAX_FAILED_ROUNDS && self.connected == 0 && !self.jobs.is_empty()
    }

    async fn submit(&mut self) {
        match self.commands.submit().await {
            Ok(job) => {
                tracing::info!(job = job.id, "Slurm job submitted");
                if std::mem::take(&mut self.refusals) > 0 {
                    self.runs.set_slurm_notice(None);
                }
                self.jobs.push(job);
                self.commands.remember(&self.jobs);
                (self.poll_interval, self.last_poll) = (FIRST_POLL, Instant::now());
            }
            Err(why) if is_passing(&why) => self.wait_out(&why),
            Err(why) => self.on_failed_round(why),
        }
    }

    fn wait_out(&mut self, refusal: &str) {
        self.submit_after = Instant::now() + backoff(self.refusals).min(LONGEST_WAIT);
        let refusal = refusal.lines().collect::<Vec<_>>().join("; ");
        let notice =
            format!("Slurm takes no job for now, and is asked again until it does: {refusal}");
        if self.refusals == 0 {
            tracing::warn!("{notice}");
        }
        self.refusals += 1;
        self.runs.set_slurm_notice(Some(notice));
    }

    /// Takes out the jobs that are no longer in their cluster's queue.
    async fn take_ended(&mut self, nodes: &[NodeStatus]) -> Vec<SlurmJob> {
        let mut ended = Vec::new();
        for cluster in clusters_of(&self.jobs) {
            let queue = self.commands.queue(cluster.as_deref()).await;
            let has_ended = |job: &SlurmJob| match &queue {
                Ok(queue) => !queue.contains(&job.id),
                Err(_) => {
                    let own = || nodes.iter().filter(|node| node.job.as_ref() == Some(&job.id));
                    let is_silent = || self.commands.silence(job) >= Some(LONGEST_SILENCE);
                    !own().any(is_present) && (own().next().is_some() || is_silent())
                }
            };
            let there = self.jobs.extract_if(.., |job| job.cluster == cluster && has_ended(job));
            let there: Vec<SlurmJob> = there.collect();
            if let Err(why) = queue {
                tracing::warn!("{why}");
                // They only seem to have ended.
                self.commands.cancel(&there).await;
            }
            ended.extend(there);
        }
        ended
    }

    async fn poll(&mut self, tasks_wait: bool, nodes: &[NodeStatus]) {
        let ended = self.take_ended(nodes).await;
        self.last_poll = Instant::now();
        self.poll_interval = (self.poll_interval * 3 / 2).min(LONGEST_POLL);
        if ended.is_empty() {
            return;
        }
        self.commands.remember(&self.jobs);
        let mut failure = None;
        for job in &ended {
            if self.joined.remove(&job.id) == Some(true) {
                tracing::info!(job = job.id, "Slurm job ended");
                self.commands.remove_output(job);
            } else {
                let output = self.commands.output(job);
                failure = Some(format!("job {} ended without solving a task; {output}", job.id));
            }
        }
        match failure {
            Some(why) => self.on_failed_round(why),
            None if tasks_wait => {
                self.submit_after = self.submit_after.max(Instant::now() + FIRST_BACKOFF)
            }
            None => {}
        }
    }

    fn on_failed_round(&mut self, why: String) {
        let backoff = backoff(self.failed_rounds);
        self.submit_after = Instant::now() + backoff;
        self.failed_rounds += 1;
        self.runs.set_slurm_notice(Some(format!("Slurm: {why}")));
        if self.failed_rounds >= MAX_FAILED_ROUNDS && self.connected == 0 && self.jobs.is_empty() {
            self.runs.fail_all(&format!("the Slurm workers keep failing: {why}"));
            (self.failed_rounds, self.submit_after) = (0, Instant::now() + FIRST_BACKOFF);
        } else {
            let first_line =
                why.lines().next().unwrap_or_default().trim_end_matches("; it printed:");
            tracing::warn!("Slurm: {first_line}; trying again in {} s", backoff.as_secs_f64());
        }
    }

    /// Nodes that have started leave by themselves.
    async fn withdraw_if_idle(&mut self) {
        if self.slurm.idle.is_some_and(|idle| self.last_demand.elapsed() >= idle) {
            let unstarted: Vec<SlurmJob> =
                self.jobs.extract_if(.., |job| !self.joined.contains_key(&job.id)).collect();
            if !unstarted.is_empty() {
                self.commands.cancel(&unstarted).await;
                self.commands.remember(&self.jobs);
            }
        }
    }
}

fn backoff(failures: u32) -> Duration {
    (FIRST_BACKOFF * (1 << failures.min(16))).min(LONGEST_BACKOFF)
}

fn is_present(node: &NodeStatus) -> bool {
    matches!(node.state, NodeState::Connected | NodeState::Draining)
}
