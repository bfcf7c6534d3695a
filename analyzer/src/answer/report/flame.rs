//! Merges all stacks into one tree of functions, and keeps its largest nodes.

use foldhash::HashMap;
use serde::Serialize;
use tracemalloc_trace::STACK_CUT;

use super::names::Names;
use super::sites::Weights;
use crate::input::StackEnd;
use crate::symbols::{NO_STACK, Symbols};

const MAX_NODES: usize = 6000;

/// The index of the parent node, the index of the function's name, and the weights of the function
/// with its callees.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Node(pub u32, pub u32, pub Weights);

#[derive(Debug, Clone, Serialize)]
pub struct Flame {
    /// The root is first, and is its own parent. Every other parent comes before its children.
    pub nodes: Vec<Node>,
    pub nodes_left_out: usize,
}

pub(super) struct Tree<'a> {
    symbols: &'a Symbols<'a>,
    /// A node's weights do not include its callees until [`Tree::finish`] adds them.
    nodes: Vec<Node>,
    functions: Names,
    children: HashMap<(u32, u32), u32>,
    /// The node of each stack, by stack id. 0 if the stack has not been added yet.
    by_stack: Vec<u32>,
}

impl<'a> Tree<'a> {
    pub fn new(symbols: &'a Symbols<'a>) -> Tree<'a> {
        let mut functions = Names::default();
        let nodes = vec![Node(0, functions.index("all"), Weights::default())];
        let by_stack = vec![0; symbols.stacks().id_limit() as usize];
        Tree { symbols, nodes, functions, children: HashMap::default(), by_stack }
    }

    pub fn add(&mut self, stack: u32, weights: Weights) {
        let node = self.node_of(stack);
        self.nodes[node as usize].2.add(weights);
    }

    /// Finds or creates the node of a stack. It stops at the first caller that already has a node,
    /// so each frame of the trace is visited once.
    fn node_of(&mut self, stack: u32) -> u32 {
        let stacks = self.symbols.stacks();
        let (mut unknown, mut rest) = (Vec::new(), stack);
        // Where Python's frames are interleaved, no part of the stack has an id of its own.
        if stacks.python_part(stack).is_some() && self.by_stack[stack as usize] == 0 {
            unknown.extend(stacks.walk(stack).map(|location| (stack, location)));
            rest = stacks.steps(stack).last().map_or(STACK_CUT, |outermost| outermost.1);
        }
        let mut node = loop {
            if let Some(&node @ 1..) = self.by_stack.get(rest as usize) {
                break node;
            }
            let Some((location, caller)) = stacks.split(rest) else {
                break match stacks.end(rest) {
                    _ if rest == stack => self.child(0, NO_STACK),
                    StackEnd::Root => 0,
                    StackEnd::Cut => self.child(0, "(callers unknown)"),
                    StackEnd::Truncated => self.child(0, "(callers beyond the depth limit)"),
                };
            };
            unknown.push((rest, location));
            rest = caller;
        };
        for (id, location) in unknown.into_iter().rev() {
            for frame in self.symbols.at(location).iter().rev() {
                node = self.child(node, &frame.function);
            }
            self.by_stack[id as usize] = node;
        }
        node
    }

    fn child(&mut self, parent: u32, function: &str) -> u32 {
        let function = self.functions.index(function);
        *self.children.entry((parent, function)).or_insert_with(|| {
            self.nodes.push(Node(parent, function, Weights::default()));
            self.nodes.len() as u32 - 1
        })
    }

    pub fn finish(mut self, names: &mut Names) -> Flame {
        for index in (1..self.nodes.len()).rev() {
            let Node(parent, _, weights) = self.nodes[index];
            self.nodes[parent as usize].2.add(weights);
        }
        // No child outweighs its parent, and the sort is stable, so parents stay ahead.
        let mut kept: Vec<usize> = (0..self.nodes.len()).collect();
        kept.sort_by_cached_key(|&index| self.nodes[index].2.rank(self.nodes[0].2));
        kept.truncate(MAX_NODES);
        let new_index: HashMap<usize, u32> = kept.iter().copied().zip(0..).collect();
        let nodes = kept.iter().map(|&index| {
            let Node(parent, function, weights) = self.nodes[index];
            let function = names.index(&self.functions.texts[function as usize]);
            Node(new_index[&(parent as usize)], function, weights)
        });
        Flame { nodes: nodes.collect(), nodes_left_out: self.nodes.len() - kept.len() }
    }
}
