//! Turns a function into diagrams: its control-flow graph and its tree-decomposition.

use super::diagram::{self, Link, Shape};
use super::note::Note;
use super::origins::without_comment;
use anyhow::Result;
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::flowgraph::ControlFlowGraph;
use cranelift_codegen::ir::{Block, Function, Inst};
use lospre::Place;
use lospre::solver::{Decomposition, Meter, Node};
use std::collections::{HashSet, VecDeque};

/// Larger graphs are slow to lay out, and cannot be read.
const MOST_BLOCKS: usize = 60;
const MOST_LINKS: usize = 120;
const MOST_LINES: usize = 4;
const LONGEST_LINE: usize = 34;

/// One version of a function, and the part of it that is drawn.
pub struct View<'a> {
    pub func: &'a Function,
    /// The other version. Both number alike what all passes left alone.
    other: &'a Function,
    /// In reverse postorder, so that only back edges point upwards.
    shown: Vec<Block>,
}

impl<'a> View<'a> {
    /// Of a large function, shows the blocks that changed or are remarked on, and their neighbours.
    pub fn new(func: &'a Function, other: &'a Function, notes: &[Note]) -> Self {
        let mut view = Self {
            func,
            other,
            shown: Vec::new(),
        };
        let cfg = ControlFlowGraph::with_function(func);
        let changed = |&block: &Block| view.changes(block).next().is_some();
        // The moves come first, so that both versions show the same part.
        let remarked = |moved| {
            notes
                .iter()
                .filter(move |note| note.kind.is_change() == moved)
                .flat_map(ends)
        };
        let changed = func.layout.blocks().filter(changed);
        let seeds = remarked(true).chain(changed).chain(remarked(false));
        let seeds = seeds.filter(|&block| func.layout.is_block_inserted(block));
        let seeds = seeds.take(MOST_BLOCKS / 3).chain(func.layout.entry_block());
        let mut queue: VecDeque<Block> = seeds.collect();
        let mut chosen = HashSet::new();
        while let Some(block) = queue.pop_front().filter(|_| chosen.len() < MOST_BLOCKS) {
            if chosen.insert(block) {
                queue.extend(cfg.pred_iter(block).map(|edge| edge.block));
                queue.extend(cfg.succ_iter(block));
            }
        }
        let dominators = DominatorTree::with_function(func, &cfg);
        let order = dominators.cfg_rpo().copied();
        view.shown = order.filter(|block| chosen.contains(block)).collect();
        view
    }

    /// Whether the other version lacks the instruction, or has it in another block.
    pub fn differs(&self, inst: Inst) -> bool {
        self.func.layout.inst_block(inst) != self.other.layout.inst_block(inst)
    }

    /// The graph's caption and SVG. Blocks that changed get `class`.
    pub fn control_flow(&self, class: &'static str) -> Result<(String, String)> {
        let shapes: Vec<_> = self.shown.iter().map(|&b| self.shape(b, class)).collect();
        let mut links: Vec<Link> = Vec::new();
        for (from, &block) in self.shown.iter().enumerate() {
            let targets = self.func.block_successors(block);
            links.extend(targets.filter_map(|to| Some((from, position(&self.shown, to)?))));
        }
        links.sort_unstable();
        links.dedup();
        let mut caption = self.coverage("block");
        if links.len() > MOST_LINKS {
            caption += &format!(", {MOST_LINKS} of their {} edges", links.len());
            links.sort_by_key(|&(from, to)| from.abs_diff(to));
            links.truncate(MOST_LINKS);
        }
        Ok((caption, diagram::svg(&shapes, &links)?))
    }

    /// The caption and SVG of the tree of bags, with one bag for each block.
    pub fn decomposition(&self) -> Result<(String, String)> {
        let node = |block: Block| Node::new(block.index());
        let mut edges = Vec::new();
        for from in &self.func.layout {
            edges.extend((self.func.block_successors(from)).map(|to| (node(from), node(to))));
        }
        let mut tree = Decomposition::default();
        let count = self.func.dfg.num_blocks();
        tree.compute(count, edges.into_iter(), &mut Meter::unlimited())?;

        let mut owners: Vec<Node> = self.shown.iter().copied().map(node).collect();
        owners.sort_by_key(|&owner| std::cmp::Reverse(tree.rank(owner)));
        let bag = |&owner: &Node| {
            let members = tree.bag(owner).iter().take(LONGEST_LINE);
            let numbers: Vec<_> = members.map(|member| member.index().to_string()).collect();
            Shape {
                key: None,
                class: "bag",
                title: shortened(&numbers.join(" ")),
                lines: Vec::new(),
            }
        };
        let link = |(child, &owner)| Some((position(&owners, tree.parent(owner)?)?, child));
        let links: Vec<Link> = owners.iter().enumerate().filter_map(link).collect();
        let shapes: Vec<_> = owners.iter().map(bag).collect();
        let caption = format!("width {}, {}", tree.width(), self.coverage("bag"));
        Ok((caption, diagram::svg(&shapes, &links)?))
    }

    fn coverage(&self, noun: &str) -> String {
        match (self.shown.len(), self.func.layout.blocks().count()) {
            (1, 1) => format!("1 {noun}"),
            (shown, all) if shown == all => format!("{all} {noun}s"),
            (shown, all) => format!("{shown} of {all} {noun}s"),
        }
    }

    /// The changes worth a line in a box: constants and branches are not.
    fn changes(&self, block: Block) -> impl Iterator<Item = Inst> {
        let dfg = &self.func.dfg;
        (self.func.layout.block_insts(block)).filter(move |&inst| {
            let plain = dfg.insts[inst].opcode().is_terminator() || dfg.inst_args(inst).is_empty();
            self.differs(inst) && !plain
        })
    }

    fn shape(&self, block: Block, class: &'static str) -> Shape {
        let line = |inst| {
            let dfg = &self.func.dfg;
            let mut text = without_comment(&dfg.display_inst(inst).to_string()).to_owned();
            // A load's flags would crowd out its address.
            if let Some(flags) = dfg.insts[inst].memflags() {
                text = text.replacen(&dfg.mem_flags[flags].to_string(), "", 1);
            }
            shortened(&text)
        };
        let mut lines: Vec<_> = self.changes(block).map(line).collect();
        if lines.len() > MOST_LINES + 1 {
            let hidden = lines.drain(MOST_LINES - 1..lines.len() - 1).count();
            lines.insert(MOST_LINES - 1, format!("… {hidden} more"));
        }
        let new = !self.other.layout.is_block_inserted(block);
        let tags = [(self.func.layout.is_cold(block), " cold"), (new, " new")];
        let tags: String = tags.iter().filter(|tag| tag.0).map(|tag| tag.1).collect();
        Shape {
            key: Some(block.to_string()),
            class: if lines.is_empty() { "" } else { class },
            title: format!("{block}{tags}"),
            lines,
        }
    }
}

/// Where an expression was, and where it went.
fn ends(note: &Note) -> impl Iterator<Item = Block> {
    let arrival = note.sets.insertions.iter().find_map(|place| match place {
        Place::Block(block) | Place::Edge(block, _) => Some(*block),
        _ => None,
    });
    note.sets.uses.first().copied().into_iter().chain(arrival)
}

fn position<T: PartialEq>(items: &[T], wanted: T) -> Option<usize> {
    items.iter().position(|item| *item == wanted)
}

fn shortened(text: &str) -> String {
    match text.chars().count() > LONGEST_LINE {
        true => text.chars().take(LONGEST_LINE - 1).chain(['…']).collect(),
        false => text.to_owned(),
    }
}
