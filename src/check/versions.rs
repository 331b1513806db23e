//! SSA construction: which of a variable's definitions reaches a node.

use super::graph::{Graph, Node};

use rustc_hash::FxHashMap;

/// The version of a variable at some place.
#[derive(Clone, Copy)]
pub(super) enum Version {
    /// No definition reaches the place.
    Initial,
    /// The last definition in this node.
    Defined(Node),
    /// Different definitions meet at the start of this node.
    Merged(Node),
}

/// A node that gives the variable a new version, at its start or inside or both.
#[derive(Clone, Copy)]
struct Site {
    node: Node,
    merges: bool,
    defines: bool,
}

/// The versions of one variable.
pub(super) struct Versions {
    /// From each of these positions in the dominator tree's preorder on, the nearest site above.
    nearest: Vec<(u32, Option<Site>)>,
}

impl Versions {
    /// `joins` is the iterated dominance frontier of `definitions`.
    pub(super) fn new(definitions: &[Node], joins: &[Node], graph: &Graph) -> Self {
        let site = |node, defines| Site {
            node,
            merges: false,
            defines,
        };
        let mut sites: FxHashMap<_, _> = definitions
            .iter()
            .map(|&node| (node, site(node, true)))
            .collect();
        for &join in joins {
            sites.entry(join).or_insert(site(join, false)).merges = true;
        }
        Self::index(sites.into_values().collect(), graph)
    }

    fn index(mut sites: Vec<Site>, graph: &Graph) -> Self {
        let span = |site: Site| &graph.nodes[site.node].span;
        sites.sort_unstable_by_key(|&site| span(site).start);
        let mut nearest = vec![(0, None)];
        let mut open = Vec::new();
        for next in sites.into_iter().map(Some).chain([None]) {
            let start = next.map_or(u32::MAX, |site| span(site).start);
            while let Some(closed) = open.pop_if(|&mut site| span(site).end <= start) {
                nearest.push((span(closed).end, open.last().copied()));
            }
            open.extend(next);
            nearest.push((start, next));
        }
        Self { nearest }
    }

    fn nearest(&self, graph: &Graph, node: Node) -> Option<Site> {
        let position = graph.nodes[node].span.start;
        let count = self
            .nearest
            .partition_point(|&(start, _)| start <= position);
        self.nearest[count - 1].1
    }

    pub(super) fn at_exit(&self, graph: &Graph, node: Node) -> Version {
        match self.nearest(graph, node) {
            None => Version::Initial,
            Some(site) if site.defines => Version::Defined(site.node),
            Some(site) => Version::Merged(site.node),
        }
    }

    pub(super) fn at_entry(&self, graph: &Graph, node: Node) -> Version {
        match (self.nearest(graph, node), graph.nodes[node].idom) {
            (Some(site), _) if site.node == node && site.merges => Version::Merged(node),
            (_, Some(idom)) => self.at_exit(graph, idom),
            (_, None) => Version::Initial,
        }
    }
}
