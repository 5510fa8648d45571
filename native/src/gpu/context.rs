//! Finding an adapter, and moving bytes to and from it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use bytemuck::Pod;
use wgpu::BufferUsages;

use crate::ops::Result;

pub const ELEMENT_BYTES: usize = 4;

/// Submitting costs more than recording, and what is recorded keeps its buffers alive.
const DISPATCHES_PER_SUBMISSION: usize = 16;

/// All that has passed between the host and the adapter.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub dispatches: usize,
    pub read_backs: usize,
    pub bytes_up: usize,
    pub bytes_down: usize,
}

pub struct Gpu {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub pipelines: Mutex<HashMap<&'static str, wgpu::ComputePipeline>>,
    /// The most elements one binding may cover.
    pub binding_elements: usize,
    pub traffic: Mutex<Traffic>,
    /// Commands that wait to be submitted. Only fresh buffers are written to, so no write overtakes them.
    recorded: Mutex<Option<(wgpu::CommandEncoder, usize)>>,
    /// wgpu reports faults through a callback; they wait here for the call that caused them.
    fault: Arc<Mutex<Option<String>>>,
}

/// The adapters that can run compute shaders, best first.
pub fn adapters() -> Vec<wgpu::Adapter> {
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let mut adapters = pollster::block_on(instance.enumerate_adapters(wgpu::Backends::PRIMARY));
    adapters.sort_by_key(|adapter| match adapter.get_info().device_type {
        wgpu::DeviceType::DiscreteGpu => 0,
        wgpu::DeviceType::IntegratedGpu => 1,
        wgpu::DeviceType::VirtualGpu | wgpu::DeviceType::Other => 2,
        wgpu::DeviceType::Cpu => 3,
    });
    adapters
}

impl Gpu {
    pub fn open(adapter: &wgpu::Adapter, binding_bytes: Option<usize>) -> Result<Self> {
        let limits = adapter.limits();
        let largest_binding = limits.max_storage_buffer_binding_size as usize;
        let descriptor = wgpu::DeviceDescriptor { required_limits: limits, ..Default::default() };
        let (device, queue) =
            pollster::block_on(adapter.request_device(&descriptor)).map_err(|error| error.to_string())?;

        let fault = Arc::new(Mutex::new(None));
        let reported = Arc::clone(&fault);
        device.on_uncaptured_error(Arc::new(move |error: wgpu::Error| {
            reported.lock().unwrap().get_or_insert(error.to_string());
        }));
        let binding_elements = binding_bytes.unwrap_or(usize::MAX).min(largest_binding) / ELEMENT_BYTES;
        Ok(Self {
            device,
            queue,
            pipelines: Mutex::default(),
            binding_elements,
            traffic: Mutex::default(),
            recorded: Mutex::default(),
            fault,
        })
    }

    pub fn check(&self) -> Result<()> {
        self.fault.lock().unwrap().take().map_or(Ok(()), |fault| Err(format!("GPU: {fault}")))
    }

    /// A buffer of zeros.
    pub fn allocate(&self, elements: usize) -> Result<wgpu::Buffer> {
        self.buffer(
            elements * ELEMENT_BYTES,
            BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST,
        )
    }

    pub fn constant<T: Pod>(&self, elements: &[T]) -> Result<wgpu::Buffer> {
        let buffer = self.allocate(elements.len())?;
        self.write(&buffer, elements).map(|()| buffer)
    }

    pub fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<wgpu::Buffer> {
        // Shaders index with u32, whatever the adapter allows.
        let limit = self.device.limits().max_buffer_size.min(u64::from(u32::MAX) * ELEMENT_BYTES as u64);
        let size = bytes as u64;
        if size > limit {
            return Err(format!("GPU: a tensor needs {size} bytes, and this adapter's buffers hold {limit}"));
        }
        let buffer = self.device.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size,
            usage,
            mapped_at_creation: false,
        });
        self.check().map(|()| buffer)
    }

    pub fn write<T: Pod>(&self, buffer: &wgpu::Buffer, elements: &[T]) -> Result<()> {
        self.traffic.lock().unwrap().bytes_up += size_of_val(elements);
        self.queue.write_buffer(buffer, 0, bytemuck::cast_slice(elements));
        self.check()
    }

    pub fn record(&self, command: impl FnOnce(&mut wgpu::CommandEncoder)) {
        let mut recorded = self.recorded.lock().unwrap();
        let (encoder, count) =
            recorded.get_or_insert_with(|| (self.device.create_command_encoder(&Default::default()), 0));
        command(encoder);
        *count += 1;
        if *count == DISPATCHES_PER_SUBMISSION {
            drop(recorded);
            self.submit();
        }
    }

    fn submit(&self) {
        self.queue.submit(self.recorded.lock().unwrap().take().map(|(encoder, _)| encoder.finish()));
    }

    /// Waits for all queued work.
    pub fn read<T: Pod>(&self, buffer: &wgpu::Buffer) -> Result<Vec<T>> {
        let staging = self.buffer(buffer.size() as usize, BufferUsages::MAP_READ | BufferUsages::COPY_DST)?;
        self.record(|encoder| encoder.copy_buffer_to_buffer(buffer, 0, &staging, 0, buffer.size()));
        self.submit();
        let mut traffic = self.traffic.lock().unwrap();
        traffic.read_backs += 1;
        traffic.bytes_down += buffer.size() as usize;
        staging.map_async(wgpu::MapMode::Read, .., |_| {});
        self.device.poll(wgpu::PollType::wait_indefinitely()).map_err(|error| format!("GPU: {error}"))?;
        self.check()?;
        let bytes = staging.get_mapped_range(..).map_err(|error| format!("GPU: {error}"))?;
        Ok(bytemuck::cast_slice(&bytes).to_vec())
    }
}
