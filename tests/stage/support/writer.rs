//! A second thread, for the evaluator. A function calls it by a store to the bell, and then waits
//! for it: the polled words say "busy" until some edges later. Without it they always say "done".

use super::world::{AREAS, Ending, set_word};

/// The area that holds its words.
pub const POLLED_AREA: usize = 1;
pub const BELL_AT: usize = AREAS[POLLED_AREA] + 1024;
/// A store here says that the wait is over.
pub const THANKS_AT: usize = BELL_AT + 8;
/// One while it is busy, and then zero.
pub const FLAG_AT: usize = BELL_AT + 16;
/// The offset of a word that is one, and then of one that is zero.
pub const POINTER_AT: usize = BELL_AT + 24;
/// It protects this word when it is done.
pub const PAGE_AT: usize = BELL_AT + 32;
const ZERO_AT: usize = BELL_AT + 40;
const ONE_AT: usize = BELL_AT + 48;

/// Enough edges for several iterations of a waiting loop, however it was copied.
const DELAY: usize = 64;

pub fn set_words(memory: &mut [u8], is_busy: bool) {
    set_word(memory, FLAG_AT, is_busy.into());
    set_word(
        memory,
        POINTER_AT,
        if is_busy { ONE_AT } else { ZERO_AT } as u64,
    );
    set_word(memory, ZERO_AT, 0);
    set_word(memory, ONE_AT, 1);
}

pub struct Writer {
    set_words: fn(&mut [u8], bool),
    page: usize,
    /// The edges taken since the bell, while the function waits.
    waited: Option<usize>,
    /// How often it has changed the words under a waiting function.
    pub writes: u64,
}

impl Default for Writer {
    fn default() -> Self {
        Self {
            set_words,
            page: PAGE_AT,
            waited: None,
            writes: 0,
        }
    }
}

impl Writer {
    /// One for which the function waits from its start, with other words, and a page at `page`.
    pub fn awaited(set_words: fn(&mut [u8], bool), page: usize) -> Self {
        Self {
            set_words,
            page,
            waited: Some(0),
            writes: 0,
        }
    }

    pub fn see_store(&mut self, memory: &mut [u8], at: usize) {
        if at == BELL_AT || at == THANKS_AT {
            self.waited = (at == BELL_AT).then_some(0);
            (self.set_words)(memory, at == BELL_AT);
        }
    }

    /// Lets one edge pass. Fails if the function has had time to see the write, and still waits.
    pub fn step(&mut self, memory: &mut [u8]) -> Result<(), Ending> {
        if self.waited == Some(0) {
            (self.set_words)(memory, true);
        }
        self.waited = self.waited.map(|edges| edges + 1);
        if self.waited == Some(DELAY) {
            (self.set_words)(memory, false);
            self.writes += 1;
        }
        match self.waited > Some(2 * DELAY) {
            true => Err(Ending::Endless),
            false => Ok(()),
        }
    }

    pub fn is_awaited(&self) -> bool {
        self.waited.is_some()
    }

    pub fn protects(&self, at: usize) -> bool {
        at == self.page && self.waited >= Some(DELAY)
    }
}
