//! The loops of Quantlens. TypeScript decides; these kernels only run what they are handed.
//!
//! [`ops::Device`] is the op set, [`cpu`] and [`gpu`] implement it, [`fitting`] chooses scales
//! and codes, [`bytes`] converts to and from stored bytes, and [`bindings`] checks arguments on
//! their way in from JavaScript.

pub mod bindings;
mod bytes;
mod cpu;
mod fitting;
mod floats;
mod gpu;
mod ops;
mod tensor;
