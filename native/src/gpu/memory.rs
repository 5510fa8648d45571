//! A tensor's elements on the adapter, and moving them to and from it.
//!
//! The elements are cut into as many buffers as the adapter's limit asks for, without regard to
//! rows. Kernels do not know: they are bound to a window, and `launch.rs` joins one that spans a cut.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, OnceLock, mpsc},
};

use bytemuck::Pod;
use wgpu::BufferUsages;

use super::{
    context::{ELEMENT_BYTES, Gpu},
    kernels,
    launch::Binding,
};
use crate::{ops::Result, tensor::Shape};

pub const STORAGE: BufferUsages =
    BufferUsages::STORAGE.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

/// The most elements that cross at once, which bounds the buffers that they are staged in.
const MOST_STAGED: usize = 1 << 24;
/// The most elements of which the host keeps a copy. The grid of a 16-bit format has half as many.
const MOST_MIRRORED: usize = 1 << 18;
const MOST_CONSTANTS: usize = 256;
const MOST_CONSTANT_ELEMENTS: usize = 1 << 22;

pub struct Memory {
    pub gpu: &'static Gpu,
    pub length: usize,
    buffers: Vec<wgpu::Buffer>,
    /// The host's copy, if it is small and has crossed once. Reading it again then waits for nothing.
    mirror: OnceLock<Vec<u32>>,
}

/// The part of a range of elements that lies in one buffer.
pub struct Piece<'a> {
    pub buffer: &'a wgpu::Buffer,
    /// In bytes, as are the next two.
    pub in_buffer: u64,
    pub in_range: u64,
    pub size: u64,
}

impl Memory {
    pub fn pieces(&self, range: Range<usize>) -> impl ExactSizeIterator<Item = Piece<'_>> {
        let each = self.gpu.buffer_elements;
        let bytes = |elements: usize| (elements * ELEMENT_BYTES) as u64;
        (range.start / each..range.end.div_ceil(each)).map(move |index| {
            let start = range.start.max(index * each);
            let end = range.end.min((index + 1) * each);
            Piece {
                buffer: &self.buffers[index],
                in_buffer: bytes(start - index * each),
                in_range: bytes(start - range.start),
                size: bytes(end - start),
            }
        })
    }

    /// Copies a range to the start of `target`.
    pub fn copy_out(&self, range: Range<usize>, target: &wgpu::Buffer) -> Result<()> {
        self.gpu.record(0, &[], |encoder, _| {
            for Piece { buffer, in_buffer, in_range, size } in self.pieces(range) {
                encoder.copy_buffer_to_buffer(buffer, in_buffer, target, in_range, size);
            }
        })
    }

    /// Overwrites a range with the start of `source`.
    pub fn copy_in(&self, range: Range<usize>, source: &wgpu::Buffer) -> Result<()> {
        self.gpu.record(0, &[], |encoder, _| {
            for Piece { buffer, in_buffer, in_range, size } in self.pieces(range) {
                encoder.copy_buffer_to_buffer(source, in_range, buffer, in_buffer, size);
            }
        })
    }

    /// Comes before a change in place. Constants and reshaped tensors share memory, so it may be copied.
    pub fn make_writable(memory: &mut Arc<Self>) -> Result<()> {
        if let Some(own) = Arc::get_mut(memory) {
            own.mirror.take();
            return Ok(());
        }
        let copy = memory.gpu.allocate(memory.length)?;
        for (range, buffer) in runs(memory.length, memory.gpu.buffer_elements).zip(&copy.buffers) {
            memory.copy_out(range, buffer)?;
        }
        *memory = copy;
        Ok(())
    }

    /// Waits for all queued work, unless the host has a copy.
    pub fn read<T: Pod>(&self) -> Result<Vec<T>> {
        let gpu = self.gpu;
        gpu.check()?;
        if let Some(words) = self.mirror.get() {
            return Ok(bytemuck::cast_slice(words).to_vec());
        }
        let mut elements: Vec<T> = Vec::with_capacity(self.length);
        for range in runs(self.length, gpu.most_staged()) {
            let staging = gpu.buffer(range.len(), BufferUsages::MAP_READ | BufferUsages::COPY_DST)?;
            self.copy_out(range, &staging)?;
            gpu.submit();
            let (sender, mapped) = mpsc::channel();
            staging.map_async(wgpu::MapMode::Read, .., move |outcome| sender.send(outcome).unwrap_or(()));
            gpu.wait()?;
            let lost = || gpu.fail("was lost (a result could not be read)".into());
            mapped.try_recv().map_err(|_| lost())?.map_err(|_| lost())?;
            elements.extend(bytemuck::cast_slice(&staging.get_mapped_range(..).map_err(|_| lost())?));
            let mut traffic = gpu.traffic.lock().unwrap();
            traffic.read_backs += 1;
            traffic.bytes_down += staging.size() as usize;
        }
        if self.length <= MOST_MIRRORED {
            self.mirror.get_or_init(|| bytemuck::cast_slice(&elements).to_vec());
        }
        Ok(elements)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        let mut traffic = self.gpu.traffic.lock().unwrap();
        traffic.held_bytes -= self.length * ELEMENT_BYTES;
        traffic.retired_bytes += self.length * ELEMENT_BYTES;
    }
}

/// Small uploads, found by their contents, the latest first. Scalars, tables and indices come
/// again and again.
#[derive(Default)]
pub struct Constants(VecDeque<Arc<Memory>>);

impl Constants {
    fn take(&mut self, words: &[u32]) -> Option<Arc<Memory>> {
        let index = self.0.iter().position(|memory| memory.mirror.get().is_some_and(|own| own == words))?;
        self.0.remove(index)
    }

    fn keep(&mut self, memory: Arc<Memory>, most_elements: usize) {
        self.0.push_front(memory);
        self.0.truncate(MOST_CONSTANTS);
        while self.0.iter().map(|memory| memory.length).sum::<usize>() > most_elements {
            self.0.pop_back();
        }
    }
}

/// What `widen.wgsl` reads 16 bits as.
#[derive(Clone, Copy)]
pub enum Narrow {
    Code,
    Bf16,
    F16,
}

impl Gpu {
    /// Zeros.
    pub fn allocate(&'static self, length: usize) -> Result<Arc<Memory>> {
        self.make_room(length * ELEMENT_BYTES)?;
        let buffers = runs(length, self.buffer_elements).map(|run| self.buffer(run.len(), STORAGE));
        let buffers = buffers.collect::<Result<_>>()?;
        self.traffic.lock().unwrap().held_bytes += length * ELEMENT_BYTES;
        Ok(Arc::new(Memory { gpu: self, length, buffers, mirror: OnceLock::new() }))
    }

    /// Uploads elements of 32 bits, unless they are there already. The result may be shared.
    pub fn constant<T: Pod>(&'static self, elements: &[T]) -> Result<Arc<Memory>> {
        let words: &[u32] = bytemuck::cast_slice(elements);
        if words.len() > MOST_MIRRORED {
            return self.send(bytemuck::cast_slice(words));
        }
        self.check()?;
        let known = self.constants.lock().unwrap().take(words);
        let memory = known.map_or_else(|| self.send(bytemuck::cast_slice(words)), Ok)?;
        memory.mirror.get_or_init(|| words.to_vec());
        let most_elements = MOST_CONSTANT_ELEMENTS.min(self.memory_bytes / ELEMENT_BYTES / 16);
        self.constants.lock().unwrap().keep(Arc::clone(&memory), most_elements);
        Ok(memory)
    }

    /// Uploads elements of 16 bits as they are, which is half the bytes, and widens them there.
    pub fn widened(&'static self, bytes: &[u8], narrow: Narrow) -> Result<Arc<Memory>> {
        let output = self.allocate(bytes.len() / 2)?;
        for run in runs(output.length, self.most_staged()) {
            let pairs = self.send(&bytes[2 * run.start..2 * run.end])?;
            let first = run.start;
            let bindings = [
                Binding::whole(&pairs),
                Binding::elements(&output, move |band| first + band.start..first + band.end),
            ];
            self.launch(kernels::WIDEN, Shape::new(run.len(), 1), &bindings, &[first, narrow as usize])?;
        }
        Ok(output)
    }

    /// The last element is filled up with zeros.
    fn send(&'static self, bytes: &[u8]) -> Result<Arc<Memory>> {
        let memory = self.allocate(bytes.len().div_ceil(ELEMENT_BYTES))?;
        let (words, rest) = bytes.as_chunks::<ELEMENT_BYTES>();
        for run in runs(words.len(), self.most_staged()) {
            self.write(&memory, run.start, words[run].as_flattened())?;
        }
        if !rest.is_empty() {
            let mut last = [0; ELEMENT_BYTES];
            last[..rest.len()].copy_from_slice(rest);
            self.write(&memory, words.len(), &last)?;
        }
        Ok(memory)
    }

    fn write(&self, memory: &Memory, first: usize, bytes: &[u8]) -> Result<()> {
        self.make_room(0)?;
        for piece in memory.pieces(first..first + bytes.len() / ELEMENT_BYTES) {
            let own = &bytes[piece.in_range as usize..][..piece.size as usize];
            self.queue.write_buffer(piece.buffer, piece.in_buffer, own);
        }
        let mut traffic = self.traffic.lock().unwrap();
        traffic.bytes_up += bytes.len();
        // wgpu stages them in a buffer of its own.
        traffic.retired_bytes += bytes.len();
        self.check()
    }

    fn most_staged(&self) -> usize {
        MOST_STAGED.min(self.binding_elements)
    }
}

/// Covers `0..length` with runs of `each`, but for the last.
pub fn runs(length: usize, each: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(each).map(move |start| start..length.min(start + each))
}
