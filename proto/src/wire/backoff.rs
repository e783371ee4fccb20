//! Pauses between attempts to reach a coordinator.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_millis(25);
const LONGEST: Duration = Duration::from_secs(3);

/// Pauses that double, with jitter so that a thousand nodes do not dial at one instant.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
    first_failure: Option<Instant>,
}

impl Backoff {
    /// How long attempts have been failing.
    pub fn waited(&self) -> Duration {
        self.first_failure.map_or(Duration::ZERO, |first| first.elapsed())
    }

    pub fn is_fresh(&self) -> bool {
        self.failures == 0
    }

    pub async fn pause(&mut self) {
        self.first_failure.get_or_insert_with(Instant::now);
        let full = (FIRST * (1 << self.failures.min(10))).min(LONGEST);
        self.failures = self.failures.saturating_add(1);
        let jitter = 0.5 + (super::random_u64() % 512) as f64 / 1024.0;
        tokio::time::sleep(full.mul_f64(jitter)).await;
    }
}
