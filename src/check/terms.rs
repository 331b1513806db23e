//! Hash-consed terms, shared by both functions.

use super::frames::Frames;
use super::graph::Node;
use super::memory::Write;
use super::opcodes::{Shape, stack_address};
use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::{AliasRegion, Endianness, Opcode, StackSlot, Type, Value};
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};
use std::ops::Index;

/// A value, a version of memory, or the condition under which a check passes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Term(u32);
entity_impl!(Term);

pub(super) type Operands = SmallVec<[Term; 4]>;

/// Where a leaf gets its value. The leaves of a term all dominate its uses, and of two points on
/// a chain of dominators the lesser comes first.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Point {
    pub(super) node: Node,
    position: usize,
}

impl Point {
    /// Where the node's parameters are bound.
    pub(super) fn start(node: Node) -> Self {
        Self { node, position: 0 }
    }

    /// Just inside the node: a term with a leaf here cannot be stated any earlier.
    pub(super) fn inside(node: Node) -> Self {
        Self { node, position: 1 }
    }

    /// The node's effects are counted alike in both functions.
    pub(super) fn effect(node: Node, index: usize) -> Self {
        Self {
            node,
            position: index + 2,
        }
    }

    pub(super) fn end(node: Node) -> Self {
        Self {
            node,
            position: usize::MAX,
        }
    }
}

/// Something unknown that both functions see alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Leaf {
    /// An argument of the function, or a result of an effect.
    Result(usize),
    Payload(usize),
    /// The state that an effect leaves behind.
    Memory,
    /// The visit to a node.
    Visit,
}

/// A variable that stands for part of the machine's state.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum State {
    /// Which addresses are valid: changed by barriers.
    Mapping,
    /// Changed by barriers and by stores without a region.
    Shared,
    /// Changed by stores to this region.
    Region(AliasRegion),
    /// Changed by barriers and by every store.
    Everything,
}

/// Something whose value depends on the edge by which its node was entered.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Phi {
    /// The original block's parameter with this index.
    Before(usize),
    /// The rewritten block's.
    After(usize),
    /// An original value, where the copies of its block meet.
    Copied(Value),
    State(State),
}

/// What a load reads, given the address of its first byte.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Cell {
    pub(super) opcode: Opcode,
    pub(super) ty: Type,
    pub(super) size: u32,
    pub(super) endianness: Option<Endianness>,
    pub(super) region: Option<AliasRegion>,
}

impl Cell {
    /// The variables on whose versions its value depends, unless it never changes.
    pub(super) fn states(self) -> SmallVec<[State; 2]> {
        match self.region {
            Some(region) => smallvec![State::Shared, State::Region(region)],
            None => smallvec![State::Everything],
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Head {
    Leaf(Point, Leaf),
    Phi(Node, Phi),
    /// An instruction's result with this index.
    Apply(Shape, usize),
    /// A division made total by guarding its divisor.
    Quotient(Opcode, Type),
    /// The operands are the address and then the versions of memory that matter.
    Load(Cell),
    /// The inverse of `bnot`, which cancels one as soon as it sees one.
    Uninverted,
    /// The condition of `trapz`.
    NonZero,
    /// The condition of `trapnz`.
    Zero,
    /// The condition that this many bytes at an address are valid in a version of [`State::Mapping`].
    Valid(u32),
    /// The normal form of a sum: a constant, and operands that are each [`Scaled`](Self::Scaled).
    Sum(Type, u64),
    Scaled(u64),
    /// A 32-bit sum in normal form, widened with its sign or without.
    Widened(bool),
}

pub(super) struct TermData {
    pub(super) head: Head,
    pub(super) operands: Operands,
    /// The last point at which one of the leaves gets its value.
    pub(super) latest: Point,
    /// Whether the term is a Spectre guard or arithmetic on one.
    pub(super) is_guarded: bool,
    /// The stack slot whose address it is an offset of.
    pub(super) slot: Option<StackSlot>,
    /// Whether it is an offset of a parameter of the rewritten function, which may hide a slot.
    pub(super) is_veiled: bool,
    /// The term's value on the path of first edges. Equal terms have the same sample. It only
    /// guides the search: no proof rests on it.
    pub(super) sample: Term,
}

pub(super) struct Terms {
    data: PrimaryMap<Term, TermData>,
    interned: FxHashMap<(Head, Operands), Term>,
    pub(super) writes: FxHashMap<Point, Write>,
    pub(super) frames: Frames,
    pub(super) is_little_endian: bool,
    /// Work that has not yet been charged for.
    pub(super) steps: usize,
}

impl Index<Term> for Terms {
    type Output = TermData;

    fn index(&self, term: Term) -> &TermData {
        &self.data[term]
    }
}

impl Terms {
    pub(super) fn new(frames: Frames, is_little_endian: bool) -> Self {
        Self {
            data: PrimaryMap::new(),
            interned: FxHashMap::default(),
            writes: FxHashMap::default(),
            frames,
            is_little_endian,
            steps: 0,
        }
    }

    pub(super) fn leaf(&mut self, point: Point, leaf: Leaf) -> Term {
        self.make(Head::Leaf(point, leaf), &[])
    }

    pub(super) fn find_phi(&self, node: Node, phi: Phi) -> Option<Term> {
        self.interned
            .get(&(Head::Phi(node, phi), Operands::new()))
            .copied()
    }

    pub(super) fn new_phi(&mut self, node: Node, phi: Phi, first_input: Term) -> Term {
        self.push(Head::Phi(node, phi), &[], Some(self[first_input].sample))
    }

    pub(super) fn make(&mut self, head: Head, operands: &[Term]) -> Term {
        if let (Head::Uninverted, &[inverted]) = (head, operands)
            && let Some([plain]) = self.applied(Opcode::Bnot, inverted)
        {
            return plain;
        }
        if let (Head::Valid(_), &[address, mapping]) = (head, operands)
            && self[address].slot.is_some()
            && let first = self.leaf(Point::start(Node::ENTRY), Leaf::Memory)
            && mapping != first
        {
            return self.make(head, &[address, first]);
        }
        if let Some(&term) = self.interned.get(&(head, operands.into())) {
            return term;
        }
        let samples: Operands = operands.iter().map(|&term| self[term].sample).collect();
        // A sample is its own sample, so this recursion ends at once.
        let sample = if samples[..] == *operands {
            self.simplify_sample(head, operands)
        } else {
            let term = self.make(head, &samples);
            Some(self[term].sample)
        };
        self.push(head, operands, sample)
    }

    /// The operands of `term`, if it applies `opcode`.
    pub(super) fn applied<const N: usize>(&self, opcode: Opcode, term: Term) -> Option<[Term; N]> {
        match self[term].head {
            Head::Apply(shape, _) if shape.data.opcode() == opcode => {
                self[term].operands[..].try_into().ok()
            }
            _ => None,
        }
    }

    /// Mirrors the rules by which the prover equates terms of different structure.
    fn simplify_sample(&mut self, head: Head, operands: &[Term]) -> Option<Term> {
        match (head, operands) {
            (Head::Load(cell), [address, versions @ ..]) => {
                self.sample_load(cell, *address, versions)
            }
            (Head::Apply(shape, _), _) => self.sample_sum(shape, operands),
            (Head::Quotient(opcode, ty), &[dividend, divisor]) => {
                let (bare, guards) = self.strip_guards(opcode, ty, dividend, divisor);
                (!guards.is_empty()).then(|| self.make(head, &[dividend, bare]))
            }
            _ => None,
        }
    }

    fn push(&mut self, head: Head, operands: &[Term], sample: Option<Term>) -> Term {
        let own = match head {
            Head::Leaf(point, _) => point,
            Head::Phi(node, _) => Point::start(node),
            _ => Point::start(Node::ENTRY),
        };
        let is_guarded = match head {
            Head::Apply(shape, _) if shape.data.opcode() == Opcode::SelectSpectreGuard => true,
            Head::Apply(..) | Head::Quotient(..) => {
                operands.iter().any(|&term| self[term].is_guarded)
            }
            _ => false,
        };
        let summands = match head {
            Head::Apply(shape, _) if matches!(shape.data.opcode(), Opcode::Iadd | Opcode::Isub) => {
                operands
            }
            Head::Sum(..) | Head::Scaled(_) => operands,
            _ => &[],
        };
        let slot = match head {
            Head::Apply(shape, _) if let Some((slot, _)) = stack_address(shape.data) => Some(slot),
            _ => summands.iter().find_map(|&term| self[term].slot),
        };
        let term = self.data.push(TermData {
            slot,
            is_veiled: matches!(head, Head::Phi(_, Phi::After(_)))
                || summands.iter().any(|&term| self[term].is_veiled),
            head,
            is_guarded,
            operands: operands.into(),
            latest: operands
                .iter()
                .map(|&term| self[term].latest)
                .fold(own, Point::max),
            sample: sample.unwrap_or(self.data.next_key()),
        });
        self.interned.insert((head, operands.into()), term);
        term
    }
}
