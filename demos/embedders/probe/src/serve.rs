//! Stands in for a benchmark harness's timing loop, so that the runner can interleave processes.
//!
//! Standard input is a socket. The process writes an empty line when it is ready, and answers each
//! line that holds a number of iterations with the nanoseconds that they took.

use std::env;
use std::hint::black_box;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{self, Command};
use std::time::{Duration, Instant};

const SERVING: &str = "LOSPRE_PROBE_SERVING";

/// The functions that are called before and after the timed span, for callgrind to see.
pub const MARKERS: [&str; 2] = ["lospre_probe_begin", "lospre_probe_end"];

#[unsafe(no_mangle)]
#[inline(never)]
fn lospre_probe_begin() -> Instant {
    Instant::now()
}

#[unsafe(no_mangle)]
#[inline(never)]
fn lospre_probe_end(begun: Instant) -> Duration {
    begun.elapsed()
}

/// Makes `command` serve its benchmark, and returns the runner's end of the socket.
pub fn connect(command: &mut Command) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    command.env(SERVING, "true").stdin(OwnedFd::from(theirs));
    Ok(ours)
}

/// Runs `routine` as the runner asks, and ends the process. Without a runner it does nothing.
pub fn serve<O>(mut routine: impl FnMut() -> O) {
    serve_batched(|| (), |()| drop(black_box(routine())));
}

/// As [`serve`], but making the inputs and dropping the outputs is not timed.
pub fn serve_batched<I, O>(mut setup: impl FnMut() -> I, mut routine: impl FnMut(I) -> O) {
    if env::var_os(SERVING).is_none() {
        return;
    }
    let mut time = |iterations| {
        let inputs: Vec<I> = (0..iterations).map(|_| setup()).collect();
        let mut outputs = Vec::with_capacity(iterations);
        let begun = lospre_probe_begin();
        outputs.extend(inputs.into_iter().map(&mut routine));
        let time = lospre_probe_end(begun);
        black_box(outputs);
        time
    };
    answer(&mut time).expect("the runner keeps to the protocol");
    process::exit(0);
}

fn answer(time: &mut dyn FnMut(usize) -> Duration) -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    (&socket).write_all(b"\n")?;
    for request in BufReader::new(&socket).lines() {
        let iterations = request?.parse().map_err(io::Error::other)?;
        let reply = format!("{}\n", time(iterations).as_nanos());
        (&socket).write_all(reply.as_bytes())?;
    }
    Ok(())
}
