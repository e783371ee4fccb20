//! The status of runs and nodes as typed messages.

use phasework_proto::status::{NodeState, NodeStatus, RunState, RunStatus, Status};
use phasework_proto::wire::solver as pb;

use super::failure::Locator;
use super::pieces::Pieces;

pub(super) fn run(status: RunStatus, locator: &mut Locator) -> pb::RunStatus {
    let state = match status.state {
        RunState::Queued => pb::RunState::Queued,
        RunState::Running => pb::RunState::Running,
        RunState::Done => pb::RunState::Done,
        RunState::Failed => pb::RunState::Failed,
        RunState::Cancelled => pb::RunState::Cancelled,
        RunState::Interrupted => pb::RunState::Interrupted,
        _ => pb::RunState::Unspecified,
    };
    let (points, tasks) = (status.points, status.tasks);
    let activity = status.activity.unwrap_or_default();
    pb::RunStatus {
        run: status.run,
        model: status.model,
        study: status.study,
        submitter: status.submitter,
        state: state.into(),
        submitted: status.submitted,
        finished: status.finished,
        points: Some(pb::PointCounts {
            done: points.done,
            total: points.total,
            failed: points.failed,
        }),
        tasks: Some(pb::TaskCounts {
            waiting: tasks.waiting,
            running: tasks.running,
            computed: tasks.computed,
            cached: tasks.cached,
            shared: tasks.shared,
            failed: tasks.failed,
        }),
        failure: status.failure.map(|it| locator.failure(it.kind, it.message, it.span)),
        reason: status.reason.unwrap_or_default(),
        method: activity.method,
        states: activity.states,
    }
}

pub(super) fn cluster(status: Status, runs: Vec<pb::RunStatus>) -> Vec<pb::ClusterStatus> {
    let first = pb::ClusterStatus { omitted_runs: status.omitted_runs, ..Default::default() };
    let mut pieces = Pieces::new(first);
    pieces.extend(|piece| &mut piece.notices, status.notices);
    pieces.extend(|piece| &mut piece.nodes, status.nodes.into_iter().map(node));
    pieces.extend(|piece| &mut piece.runs, runs);
    pieces.finish(|last| last.complete = true)
}

fn node(status: NodeStatus) -> pb::NodeStatus {
    let state = match status.state {
        NodeState::Connected => pb::NodeState::Connected,
        NodeState::Draining => pb::NodeState::Draining,
        NodeState::Disconnected => pb::NodeState::Disconnected,
        NodeState::Left => pb::NodeState::Left,
        NodeState::Lost => pb::NodeState::Lost,
        _ => pb::NodeState::Unspecified,
    };
    pb::NodeStatus {
        name: status.name,
        state: state.into(),
        threads: status.threads,
        memory_bytes: status.memory,
        running_tasks: status.running,
        computed_tasks: status.computed,
        joined: status.joined,
        slurm_job: status.job.unwrap_or_default(),
        reason: status.reason.unwrap_or_default(),
    }
}
