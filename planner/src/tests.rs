//! The planner alone, with its tasks solved in place: no node, no socket and no store.

mod approximation;
mod attempts;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hashbrown::HashMap;
use phasework_model::Sources;
use phasework_model::request::{Conduit, Request};
use phasework_model::results::{Measured, Method};
use phasework_model::task::{Failure, Key, Output, decode};
use phasework_solver_core::Budget;
use phasework_solver_core::task::Task;

use crate::{Executor, TaskSpec};

#[derive(Default)]
struct InPlace {
    outputs: Mutex<HashMap<Key, Output>>,
    /// The next call lets all other work go first.
    delays_next: AtomicBool,
}

impl InPlace {
    fn output(&self, task: &TaskSpec) -> Result<Output, Failure> {
        if let Some(known) = self.outputs.lock().unwrap().get(&task.key) {
            return Ok(known.clone());
        }
        let port = |(sender, port): &(Arc<TaskSpec>, u32)| {
            Ok(self.output(sender)?.ports.swap_remove(*port as usize))
        };
        let inputs = task.inputs.iter().map(port).collect::<Result<Vec<_>, Failure>>()?;
        let tasks = [Task { job: &task.job, inputs: inputs.iter().map(Vec::as_slice).collect() }];
        let program = decode(&task.program.bytes)?;
        let output =
            phasework_solver_core::solve(&program, &tasks, &Budget::unlimited()).remove(0)?;
        self.outputs.lock().unwrap().insert(task.key, output.clone());
        Ok(output)
    }

    fn solve_text(&self, text: &str) -> indexmap::IndexMap<String, Measured> {
        let outcome = futures::executor::block_on(crate::solve(&request(text), self)).unwrap();
        outcome.results.points.into_iter().next().unwrap().measures
    }

    fn tasks(&self) -> usize {
        self.outputs.lock().unwrap().len()
    }
}

impl Executor for InPlace {
    fn solve(&self, tasks: Vec<Arc<TaskSpec>>) -> BoxFuture<'_, Vec<Result<Bytes, Failure>>> {
        let mut waits = self.delays_next.swap(false, Ordering::Relaxed);
        let solve = move |context: &mut std::task::Context<'_>| {
            if std::mem::take(&mut waits) {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            Poll::Ready(tasks.iter().map(|task| Ok(self.output(task)?.summary.into())).collect())
        };
        std::future::poll_fn(solve).boxed()
    }

    fn port(&self, task: Arc<TaskSpec>, port: u32) -> BoxFuture<'_, Result<Bytes, Failure>> {
        async move { Ok(self.output(&task)?.ports.swap_remove(port as usize).into()) }.boxed()
    }

    fn progress(&self, _: u64, _: u64) {}
}

fn request(text: &str) -> Request {
    let mut request = Request::default();
    request.sources = Sources::from_text("m.pw", text);
    request
}

fn decomposed(text: &str) -> Request {
    let mut request = request(text);
    request.settings.decompose = true;
    request
}

#[track_caller]
fn assert_numeric(found: &Measured, exact: f64) {
    assert_eq!(found.method, Method::Numeric);
    assert!((found.value - exact).abs() <= found.error + 1e-15 && found.error < 1e-7, "{found:?}");
}

#[test]
fn identical_entities_share_one_task() {
    let executor = InPlace::default();
    let measures = executor.solve_text(
        "entity u[i in 1..5] { place up = 1  transition fail: up -> none rate 0.5
                               measure r = prob(up at 1) }
         measure series = prod(i in 1..5: u[i].r)",
    );
    assert_numeric(&measures["series"], (-2.5_f64).exp());
    assert_eq!(executor.tasks(), 1);
}

#[test]
fn a_connection_is_solved_before_the_entity_that_reads_it() {
    let text = "
        entity b { place up = 1  transition fail: up -> none rate a.r  measure r = prob(up at 2) }
        entity a { place up = 1  transition fail: up -> none rate 1    measure r = prob(up at 1) }";
    let plan = crate::plan(&request(text)).unwrap();
    let task = |name: &str| plan.tasks.iter().find(|task| task.entities == [name]).unwrap();
    assert_eq!((&task("a").needs, &task("b").needs), (&vec![], &vec![task("a").id]));
    assert!(plan.tasks.iter().all(|task| !task.iterated));
    assert_numeric(&InPlace::default().solve_text(text)["b.r"], (-2.0 / 1.0_f64.exp()).exp());
}

#[test]
fn a_cycle_of_connections_reaches_its_fixed_point() {
    // x = 1 / (1 + x) at the golden section.
    let text = "
        entity a { place up = 1, down
                   transition fail: up -> down rate x  transition mend: down -> up rate 1
                   measure x = prob(up at steady) guess 0.5 }";
    assert!(crate::plan(&request(text)).unwrap().tasks.iter().all(|task| task.iterated));
    assert_numeric(&InPlace::default().solve_text(text)["a.x"], (5.0_f64.sqrt() - 1.0) / 2.0);
}

const RELAY: &str = "
    phase Send for 1
    phase Both for 1
    entity a { place job = 1, back
               transition send: job -> b.inbox rate 1 during Send
               transition again: back -> b.inbox rate 1 during Both }
    entity b { place inbox
               transition reply: inbox -> a.back rate 1 during Both
               measure holds = prob(inbox at end) }";

#[test]
fn entities_are_one_group_only_in_the_phase_of_their_cycle() {
    let plan = crate::plan(&decomposed(RELAY)).unwrap();
    let relations = |phase: usize| {
        let relations = plan.phases[phase].relations.iter();
        relations.map(|it| format!("{} {} {}", it.from, it.kind, it.to)).collect::<Vec<_>>()
    };
    assert_eq!(relations(0), ["a event b"]);
    assert_eq!(relations(1), ["a event b", "b event a"]);
    assert!(plan.phases[0].groups.iter().all(|group| group.len() == 1));
    assert_eq!(plan.phases[1].groups, [["a", "b"]]);
}

#[test]
fn paths_between_entities_give_the_whole_models_value() {
    let exact = (1.0 - (-1.0_f64).exp()) * (1.0 + (-2.0_f64).exp()) / 2.0;
    assert_numeric(&InPlace::default().solve_text(RELAY)["b.holds"], exact);
    let run = futures::executor::block_on(crate::solve(&decomposed(RELAY), &InPlace::default()));
    let found = &run.unwrap().results.points[0].measures["b.holds"];
    assert_eq!(found.method, Method::Simulation);
    assert!((found.value - exact).abs() <= 2.3 * found.error && found.error < 0.01, "{found:?}");
}

#[test]
fn notes_keep_their_order_whichever_task_ends_first() {
    let mut request = request(
        "phase P for 1
         entity a { place job = 1  transition send: job -> c.inbox rate 1 }
         entity b { place job = 2  transition send: job -> c.inbox rate 1 }
         entity c { place inbox  measure held = mean(inbox at end) }",
    );
    request.settings.via = Conduit::Counts;
    let [in_order, overtaken] = [false, true].map(|delays| {
        let executor = InPlace { delays_next: delays.into(), ..InPlace::default() };
        futures::executor::block_on(crate::solve(&request, &executor)).unwrap().results.notes
    });
    let position = |start| in_order.iter().position(|note| note.text.starts_with(start)).unwrap();
    assert!(position("a: ") < position("b: "), "{in_order:?}");
    assert_eq!(in_order, overtaken);
}

#[test]
fn a_mistaken_request_is_refused_before_any_task() {
    let mut mistaken = request(RELAY);
    mistaken.settings.tolerance = 2.0;
    assert!(crate::validate(&mistaken).unwrap_err().message.contains("`tolerance`"));
}
