//! Running a shader over a matrix of any size, in bands of rows that fit the adapter's limits.

use std::{ops::Range, sync::Arc};

use super::{
    context::{ALIGNMENT, ELEMENT_BYTES, Gpu, gpu_error},
    memory::{Memory, STORAGE},
};
use crate::{
    ops::{Result, Spread},
    tensor::{Shape, Tensor},
};

const PRELUDE: &str = include_str!("shaders/prelude.wgsl");
const BY_ELEMENTS: &str = include_str!("shaders/elements.wgsl");
const BY_GROUPS: &str = include_str!("shaders/groups.wgsl");
/// In one dimension of a dispatch.
const MOST_WORKGROUPS: usize = 65_535;
/// The lengths of the arrays in the prelude's `Launch`.
const MOST_BINDINGS: usize = 8;
const MOST_ARGUMENTS: usize = 12;

/// Reading a value from a buffer takes about as long as this many multiply-adds of a product.
const WORK_OF_READ: usize = 16;

#[derive(Clone, Copy)]
pub struct Kernel<'a> {
    pub name: &'static str,
    pub source: &'static str,
    /// Comes first in the shader. Each text makes a pipeline of its own.
    pub declarations: &'a str,
    /// Whether a whole workgroup shares each place of the work.
    pub by_groups: bool,
    pub lanes: usize,
    /// What one place costs, in multiply-adds.
    pub work: usize,
}

impl Kernel<'_> {
    pub const fn by_elements(name: &'static str, source: &'static str) -> Self {
        Self { name, source, declarations: "", by_groups: false, lanes: 256, work: 4 * WORK_OF_READ }
    }

    pub const fn by_groups(name: &'static str, source: &'static str) -> Self {
        Self { by_groups: true, lanes: 64, ..Self::by_elements(name, source) }
    }

    pub fn costing(self, work: usize) -> Self {
        Self { work, ..self }
    }

    /// For a kernel that loops over this many values at each place.
    pub fn reading(self, values: usize) -> Self {
        self.costing(values * WORK_OF_READ)
    }

    fn places_per_workgroup(self) -> usize {
        if self.by_groups { 1 } else { self.lanes }
    }

    pub fn text(self) -> String {
        let Self { declarations, lanes, source, .. } = self;
        let entry = if self.by_groups { BY_GROUPS } else { BY_ELEMENTS };
        format!("{declarations}\nconst WORKGROUP = {lanes}u;\n{PRELUDE}{entry}{source}")
    }
}

/// A tensor's memory, and which of its elements a band of the work touches.
pub struct Binding {
    memory: Arc<Memory>,
    touched: Box<dyn Fn(Range<usize>) -> Range<usize>>,
}

impl Binding {
    pub fn elements(memory: &Arc<Memory>, touched: impl Fn(Range<usize>) -> Range<usize> + 'static) -> Self {
        Self { memory: Arc::clone(memory), touched: Box::new(touched) }
    }

    pub fn rows(tensor: &Tensor, rows_for: impl Fn(Range<usize>) -> Range<usize> + 'static) -> Self {
        let shape = tensor.shape;
        Self::elements(tensor.memory(), move |band| shape.span(rows_for(band)))
    }

    /// Row for row with the work.
    pub fn aligned(tensor: &Tensor) -> Self {
        Self::rows(tensor, |band| band)
    }

    /// The same rows for all of the work.
    pub fn fixed(tensor: &Tensor, rows: Range<usize>) -> Self {
        Self::rows(tensor, move |_| rows.clone())
    }

    pub fn spread(tensor: &Tensor, spread: Spread) -> Self {
        Self::rows(tensor, move |band| spread.rows_over(band))
    }

    pub fn whole(memory: &Arc<Memory>) -> Self {
        let length = memory.length;
        Self::elements(memory, move |_| 0..length)
    }

    fn window(&self, band: Range<usize>) -> Range<usize> {
        let touched = (self.touched)(band);
        touched.start / ALIGNMENT * ALIGNMENT..touched.end
    }
}

impl Gpu {
    /// Invokes the kernel once per element of `work`. Binding i is `@binding(i + 1)` in the shader.
    pub fn launch(
        &self,
        kernel: Kernel,
        work: Shape,
        bindings: &[Binding],
        arguments: &[usize],
    ) -> Result<()> {
        if bindings.iter().any(|binding| !std::ptr::eq(binding.memory.gpu, self)) {
            return Err("the tensors are on different devices".into());
        }
        let fits = |band: Range<usize>| {
            let places = band.len() * work.columns;
            places <= MOST_WORKGROUPS * kernel.places_per_workgroup()
                && (band.len() == 1 || places * kernel.work <= self.most_work)
                && bindings.iter().all(|binding| binding.window(band.clone()).len() <= self.binding_elements)
        };
        let bands = split(work.rows, fits).ok_or_else(|| gpu_error("cannot bind one row of a tensor"))?;
        bands.into_iter().try_for_each(|band| self.dispatch(kernel, band, work.columns, bindings, arguments))
    }

    fn dispatch(
        &self,
        kernel: Kernel,
        band: Range<usize>,
        columns: usize,
        bindings: &[Binding],
        arguments: &[usize],
    ) -> Result<()> {
        let windows: Vec<_> = bindings.iter().map(|binding| binding.window(band.clone())).collect();
        let invocations = band.len() * columns;

        let mut words = vec![band.start, invocations, columns, 0];
        words.extend(windows.iter().map(|window| window.start));
        words.resize(4 + MOST_BINDINGS, 0);
        words.extend(arguments);
        words.resize(4 + MOST_BINDINGS + MOST_ARGUMENTS, 0);
        let words: Vec<_> = words.into_iter().map(|word| word as u32).collect();

        let joined = bindings.iter().zip(&windows).map(|(binding, window)| self.join(binding, window));
        let joined = joined.collect::<Result<Vec<_>>>()?;
        let storage = bindings.iter().zip(&windows).zip(&joined).map(|((binding, window), joined)| {
            joined.as_ref().map(wgpu::Buffer::as_entire_buffer_binding).unwrap_or_else(|| {
                let piece = binding.memory.pieces(window.clone()).next().expect("a window is never empty");
                let size = wgpu::BufferSize::new(piece.size);
                wgpu::BufferBinding { buffer: piece.buffer, offset: piece.in_buffer, size }
            })
        });
        let storage: Vec<_> = storage.collect();
        let pipeline = self.pipeline(kernel);
        self.record(invocations * kernel.work, &words, |encoder, arguments| {
            let resources = [arguments].into_iter().chain(storage).map(wgpu::BindingResource::Buffer);
            let entries: Vec<_> = (0..)
                .zip(resources)
                .map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource })
                .collect();
            let group = self.device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout: &pipeline.get_bind_group_layout(0),
                entries: &entries,
            });
            let mut pass = encoder.begin_compute_pass(&Default::default());
            pass.set_pipeline(&pipeline);
            pass.set_bind_group(0, &group, &[]);
            pass.dispatch_workgroups(invocations.div_ceil(kernel.places_per_workgroup()) as u32, 1, 1);
        })?;
        self.traffic.lock().unwrap().dispatches += 1;

        // A binding does not say whether the kernel writes to it, and copying back does no harm.
        for ((binding, window), joined) in bindings.iter().zip(windows).zip(joined) {
            if let Some(joined) = joined {
                self.traffic.lock().unwrap().retired_bytes += joined.size() as usize;
                binding.memory.copy_in(window, &joined)?;
            }
        }
        Ok(())
    }

    /// A copy of the window in one buffer, if it lies in two.
    fn join(&self, binding: &Binding, window: &Range<usize>) -> Result<Option<wgpu::Buffer>> {
        if binding.memory.pieces(window.clone()).len() == 1 {
            return Ok(None);
        }
        self.make_room(window.len() * ELEMENT_BYTES)?;
        let joined = self.buffer(window.len(), STORAGE)?;
        binding.memory.copy_out(window.clone(), &joined).map(|()| Some(joined))
    }

    fn pipeline(&self, kernel: Kernel) -> wgpu::ComputePipeline {
        let compile = || {
            let label = Some(kernel.name);
            let source = wgpu::ShaderSource::Wgsl(kernel.text().into());
            // The counter that would guard each loop keeps drivers from unrolling it.
            let checks = wgpu::ShaderRuntimeChecks { force_loop_bounding: false, ..Default::default() };
            // SAFETY: every loop of our kernels counts up to an argument, or down to one.
            let module = unsafe {
                self.device
                    .create_shader_module_trusted(wgpu::ShaderModuleDescriptor { label, source }, checks)
            };
            self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: None,
                module: &module,
                entry_point: None,
                compilation_options: wgpu::PipelineCompilationOptions {
                    // Every kernel writes its workgroup memory before it reads it.
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            })
        };
        let key = (kernel.name, kernel.declarations.to_owned());
        self.pipelines.lock().unwrap().entry(key).or_insert_with(compile).clone()
    }
}

/// Covers `0..rows` with bands that fit, or gives up if a single row does not.
fn split(rows: usize, fits: impl Fn(Range<usize>) -> bool) -> Option<Vec<Range<usize>>> {
    let (mut bands, mut start, mut height) = (Vec::new(), 0, rows);
    while start < rows {
        let band = start..rows.min(start + height);
        if fits(band.clone()) {
            start = band.end;
            bands.push(band);
        } else if band.len() > 1 {
            height = band.len().div_ceil(2);
        } else {
            return None;
        }
    }
    Some(bands)
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn bands_cover_every_row_once_and_fit() {
        for (rows, limit) in [(1, 1), (10, 3), (100, 100), (1000, 7)] {
            let bands = split(rows, |band| band.len() <= limit).unwrap();
            assert!(bands.iter().all(|band| band.len() <= limit));
            assert!(bands.into_iter().flatten().eq(0..rows));
        }
    }

    #[test]
    fn a_row_that_cannot_fit_is_refused() {
        assert_eq!(split(8, |band| !band.contains(&5)), None);
    }
}
