//! Directed graphs over small numbers. Nothing here recurses, since a model may be one chain of
//! thousands of entities.

use petgraph::Direction::{self, Outgoing};
use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::unionfind::UnionFind;
use petgraph::visit::EdgeRef;

use super::ownership::sorted;

#[derive(Debug)]
pub(crate) struct Digraph(DiGraph<(), ()>);

/// The strongly connected components, in an order in which every edge points forwards.
pub(crate) struct Condensation {
    /// Each in ascending order.
    pub components: Vec<Vec<usize>>,
    pub component_of: Vec<usize>,
}

impl Digraph {
    pub fn new(nodes: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut graph = Self(DiGraph::with_capacity(nodes, nodes));
        (0..nodes).for_each(|_| _ = graph.0.add_node(()));
        edges.into_iter().for_each(|(from, to)| graph.add(from, to));
        graph
    }

    pub fn len(&self) -> usize {
        self.0.node_count()
    }

    pub fn add(&mut self, from: usize, to: usize) {
        self.0.add_edge(NodeIndex::new(from), NodeIndex::new(to), ());
    }

    fn edges(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.0.edge_references().map(|edge| (edge.source().index(), edge.target().index()))
    }

    pub fn neighbours(&self, node: usize, direction: Direction) -> impl Iterator<Item = usize> {
        self.0.neighbors_directed(NodeIndex::new(node), direction).map(NodeIndex::index)
    }

    /// The graph without the edges that leave certain nodes.
    pub fn cut_after(&self, is_cut: impl Fn(usize) -> bool) -> Self {
        Self::new(self.len(), self.edges().filter(|(from, _)| !is_cut(*from)))
    }

    /// The graph with edges from one node to all the others.
    pub fn with_source(&self, source: usize) -> Self {
        Self::new(self.len(), self.edges().chain((0..self.len()).map(|node| (source, node))))
    }

    pub fn is_on_cycle(&self, order: &Condensation, node: usize) -> bool {
        order.components[order.component_of[node]].len() > 1
            || self.neighbours(node, Outgoing).any(|next| next == node)
    }

    /// The starts and every node found from them, in order. The search goes on only from the
    /// starts and from nodes that `passes` accepts.
    pub fn search(
        &self,
        starts: impl IntoIterator<Item = usize>,
        direction: Direction,
        passes: impl Fn(usize) -> bool,
    ) -> Vec<usize> {
        crate::cancellation::checkpoint();
        let mut seen: hashbrown::HashSet<usize> = starts.into_iter().collect();
        let mut pending: Vec<usize> = seen.iter().copied().collect();
        while let Some(node) = pending.pop() {
            pending.extend(
                self.neighbours(node, direction).filter(|next| seen.insert(*next) && passes(*next)),
            );
        }
        sorted(seen)
    }

    /// Components come in order of their distance from the sources, then of their first node.
    pub fn condense(&self) -> Condensation {
        crate::cancellation::checkpoint();
        let components = kosaraju_scc(&self.0).into_iter().rev();
        let numbered = components.map(|nodes| sorted(nodes.into_iter().map(NodeIndex::index)));
        let found = Condensation::new(numbered.collect());
        let mut ranked: Vec<_> =
            self.depths(&found, |_| true).into_iter().zip(found.components).collect();
        ranked.sort_unstable_by_key(|(depth, component)| (*depth, component[0]));
        Condensation::new(ranked.into_iter().map(|(_, component)| component).collect())
    }

    /// For each component, the most components that `counts` accepts on any path before it.
    pub fn depths(&self, order: &Condensation, counts: impl Fn(&[usize]) -> bool) -> Vec<usize> {
        let mut depths = vec![0; order.components.len()];
        for (index, component) in order.components.iter().enumerate() {
            let after = depths[index] + usize::from(counts(component));
            let successors = component.iter().flat_map(|node| self.neighbours(*node, Outgoing));
            for next in successors.map(|node| order.component_of[node]).filter(|it| *it != index) {
                depths[next] = depths[next].max(after);
            }
        }
        depths
    }

    /// Joins the ends of every edge between nodes that `includes` accepts.
    pub fn islands(&self, includes: impl Fn(usize) -> bool) -> UnionFind<usize> {
        let mut islands = UnionFind::new(self.len());
        for (from, to) in self.edges().filter(|(from, to)| includes(*from) && includes(*to)) {
            islands.union(from, to);
        }
        islands
    }
}

impl Condensation {
    fn new(components: Vec<Vec<usize>>) -> Self {
        let mut component_of = vec![0; components.iter().map(Vec::len).sum()];
        for (index, component) in components.iter().enumerate() {
            component.iter().for_each(|node| component_of[*node] = index);
        }
        Self { components, component_of }
    }
}
