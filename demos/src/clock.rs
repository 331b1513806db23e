//! The clock that all measurements use.

use std::time::Duration;

/// The processor time that this thread has used. Unlike the wall clock, it stands still while
/// other processes have the core.
pub fn thread_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a valid place for the result.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "Linux and macOS both have this clock");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
