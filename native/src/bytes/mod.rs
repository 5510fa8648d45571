//! Between tensors and the bytes of a file. This always runs on the CPU, next to the disk.

pub mod bits;
pub mod fields;
pub mod huffman;
pub mod numbers;
