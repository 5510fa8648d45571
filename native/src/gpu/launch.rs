//! Running a shader over a matrix of any size, in bands of rows that fit the adapter's limits.

use std::ops::Range;

use wgpu::BufferUsages;

use super::context::{ELEMENT_BYTES, Gpu};
use crate::{
    ops::{Result, Spread},
    tensor::{Shape, Tensor},
};

const PRELUDE: &str = include_str!("shaders/prelude.wgsl");
const BY_ELEMENTS: Entry = Entry { source: include_str!("shaders/elements.wgsl"), lanes: 256, places: 256 };
const BY_GROUPS: Entry = Entry { source: include_str!("shaders/groups.wgsl"), lanes: 64, places: 1 };
/// In one dimension of a dispatch.
const MOST_WORKGROUPS: usize = 65_535;
/// Windows start on 256 bytes, the strictest alignment an adapter may ask for.
const ALIGNMENT: usize = 256 / ELEMENT_BYTES;
/// The lengths of the arrays in the prelude's `Launch`.
const MOST_BINDINGS: usize = 8;
const MOST_ARGUMENTS: usize = 12;

#[derive(Clone, Copy)]
pub struct Kernel {
    pub name: &'static str,
    pub source: &'static str,
    pub by_groups: bool,
}

/// How a workgroup is laid over the work.
struct Entry {
    source: &'static str,
    lanes: usize,
    places: usize,
}

impl Kernel {
    fn entry(self) -> Entry {
        if self.by_groups { BY_GROUPS } else { BY_ELEMENTS }
    }
}

/// A buffer, and which of its elements a band of the work touches.
pub struct Binding {
    buffer: wgpu::Buffer,
    touched: Box<dyn Fn(Range<usize>) -> Range<usize>>,
}

impl Binding {
    pub fn rows(tensor: &Tensor, rows_for: impl Fn(Range<usize>) -> Range<usize> + 'static) -> Self {
        let shape = tensor.shape;
        Self { buffer: tensor.buffer().clone(), touched: Box::new(move |band| shape.span(rows_for(band))) }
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

    pub fn whole(buffer: &wgpu::Buffer) -> Self {
        let length = buffer.size() as usize / ELEMENT_BYTES;
        Self { buffer: buffer.clone(), touched: Box::new(move |_| 0..length) }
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
        let fits = |band: Range<usize>| {
            band.len() * work.columns <= MOST_WORKGROUPS * kernel.entry().places
                && bindings.iter().all(|binding| binding.window(band.clone()).len() <= self.binding_elements)
        };
        let bands =
            split(work.rows, fits).ok_or("GPU: one row of a tensor is more than this adapter can bind")?;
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
        let uniform =
            self.buffer(words.len() * ELEMENT_BYTES, BufferUsages::UNIFORM | BufferUsages::COPY_DST)?;
        self.write(&uniform, &words.iter().map(|&word| word as u32).collect::<Vec<_>>())?;

        let bytes = |elements: usize| (elements * ELEMENT_BYTES) as u64;
        let storage = bindings.iter().zip(&windows).map(|(binding, window)| {
            wgpu::BindingResource::Buffer(wgpu::BufferBinding {
                buffer: &binding.buffer,
                offset: bytes(window.start),
                size: wgpu::BufferSize::new(bytes(window.len())),
            })
        });
        let resources = [uniform.as_entire_binding()].into_iter().chain(storage);
        let entries: Vec<_> = (0..)
            .zip(resources)
            .map(|(binding, resource)| wgpu::BindGroupEntry { binding, resource })
            .collect();
        let pipeline = self.pipeline(kernel);
        let layout = &pipeline.get_bind_group_layout(0);
        let group = self.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout,
            entries: &entries,
        });

        self.record(|encoder| {
            let mut pass = encoder.begin_compute_pass(&Default::default());
            pass.set_pipeline(&pipeline);
            pass.set_bind_group(0, &group, &[]);
            pass.dispatch_workgroups(invocations.div_ceil(kernel.entry().places) as u32, 1, 1);
        });
        self.traffic.lock().unwrap().dispatches += 1;
        self.check()
    }

    fn pipeline(&self, kernel: Kernel) -> wgpu::ComputePipeline {
        let compile = || {
            let Entry { source: entry, lanes, .. } = kernel.entry();
            let text = format!("const WORKGROUP = {lanes}u;\n{PRELUDE}{entry}{}", kernel.source);
            let source = wgpu::ShaderSource::Wgsl(text.into());
            let label = Some(kernel.name);
            self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: None,
                module: &self.device.create_shader_module(wgpu::ShaderModuleDescriptor { label, source }),
                entry_point: None,
                compilation_options: Default::default(),
                cache: None,
            })
        };
        self.pipelines.lock().unwrap().entry(kernel.name).or_insert_with(compile).clone()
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
