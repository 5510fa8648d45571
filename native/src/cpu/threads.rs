//! The thread pool. Kernels are short and come in bursts, and waking a sleeping thread can take
//! longer than a kernel, so the caller works too and the others stay up between calls.

use std::{
    sync::{
        Once,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

const LINGER: Duration = Duration::from_millis(3);

static KERNELS: AtomicU64 = AtomicU64::new(0);
static LINGERING: AtomicBool = AtomicBool::new(false);

/// Takes effect once per process; 0 is one thread per core.
pub fn start(count: usize) {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(count).use_current_thread();
        pool.build_global().expect("no kernel has run yet");
    });
}

/// Called ahead of parallel work.
pub fn rouse() {
    KERNELS.fetch_add(1, Relaxed);
    if rayon::current_thread_index() == Some(0) && !LINGERING.swap(true, Relaxed) {
        rayon::spawn_broadcast(|thread| {
            if thread.index() > 0 {
                linger();
            }
        });
    }
}

fn linger() {
    let (mut seen, mut since) = (KERNELS.load(Relaxed), Instant::now());
    while since.elapsed() < LINGER {
        let worked = rayon::yield_now() == Some(rayon::Yield::Executed);
        let kernels = KERNELS.load(Relaxed);
        if worked || kernels != seen {
            (seen, since) = (kernels, Instant::now());
        } else {
            std::thread::yield_now();
        }
    }
    LINGERING.store(false, Relaxed);
}
