//! More than one node.

mod dispatch;
