//! Choosing the kernel for this processor.

use std::sync::OnceLock;

use faer::{Accum, MatMut, MatRef};

use super::{Encoding, KERNELS, Kernel, Part, multiply, packing::RUN};
use crate::cpu::{math, tiles};

/// Names a kernel. Those that come before it are not used.
const VARIABLE: &str = "QUANTLENS_KERNEL";

/// What a product sums over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Terms {
    Channels,
    /// As in a Hessian or in Fisher, whose first factor is transposed.
    Tokens,
}

/// The kernel for a product whose rows, columns and terms are each at least this many. Without one, it is F32.
pub fn kernel_for(shortest_side: usize, terms: Terms) -> Option<&'static Kernel> {
    usable().iter().copied().find(|kernel| kernel.encoding.serves(shortest_side, terms))
}

fn usable() -> &'static [&'static Kernel] {
    static USABLE: OnceLock<Vec<&Kernel>> = OnceLock::new();
    if let Some(kernels) = USABLE.get() {
        return kernels;
    }
    // Not within `get_or_init`: while a check waits for its tasks, this thread may take up another product.
    let wanted = std::env::var(VARIABLE).ok().filter(|name| !name.is_empty());
    let (kernels, warnings) = choose(KERNELS, wanted.as_deref());
    USABLE.get_or_init(|| {
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        kernels
    })
}

/// Those that are available and agree with F32, and a warning for each that does not.
pub(super) fn choose<'a>(kernels: &'a [Kernel], wanted: Option<&str>) -> (Vec<&'a Kernel>, Vec<String>) {
    let mut available: Vec<&Kernel> = kernels.iter().filter(|kernel| (kernel.is_available)()).collect();
    let mut warnings = Vec::new();
    if let Some(wanted) = wanted {
        let names: Vec<&str> = available.iter().map(|kernel| kernel.name).collect();
        if let Some(first) = names.iter().position(|&name| name == wanted) {
            available.drain(..first);
        } else {
            let names = if names.is_empty() { "none".into() } else { names.join(", ") };
            warnings.push(format!(
                "{VARIABLE} is \"{wanted}\", which is ignored. The kernels of this processor are: {names}."
            ));
        }
    }
    let (right, wrong): (Vec<_>, Vec<_>) = available.into_iter().partition(|kernel| agrees_with_f32(kernel));
    warnings.extend(wrong.iter().map(|Kernel { name, .. }| {
        format!(
            "The {name} kernel disagrees with F32 on this processor, so it is not used. Please report this."
        )
    }));
    (right, warnings)
}

impl Encoding {
    /// A Hessian of rounded factors is still positive semidefinite, but one of rounded sums is not, by far more
    /// than its damping where one token is much larger than the rest.
    pub(super) fn serves(self, shortest_side: usize, terms: Terms) -> bool {
        let rounds_sums = self == Self::F16;
        shortest_side >= self.least_side() && !(rounds_sums && terms == Terms::Tokens)
    }

    /// Packing takes most of the time of a thin product. So the thinnest stay F32, and floats give up their
    /// bits only where their faster multiplications would show.
    fn least_side(self) -> usize {
        match self {
            Self::Int16 => 16,
            Self::F16 => 64,
            Self::Bf16 => 128,
        }
    }

    /// A few times the RMS error of a product of noise, over the product's RMS.
    pub(super) fn tolerance(self) -> f32 {
        match self {
            Self::Int16 => 5e-4,
            Self::F16 => 2e-3,
            Self::Bf16 => 5e-3,
        }
    }
}

/// On noise, with two runs, and more than one tile each way with a ragged edge.
fn agrees_with_f32(kernel: &Kernel) -> bool {
    const SIDE: usize = 37;
    const TERMS: usize = RUN + 35;
    let noise =
        |seed| (0..SIDE * TERMS).map(|index| math::uniform(seed, index as u32) - 0.5).collect::<Vec<_>>();
    let (a, b) = (noise(1), noise(2));
    let a = MatRef::from_row_major_slice(&a, SIDE, TERMS);
    let b = MatRef::from_row_major_slice(&b, TERMS, SIDE);
    let [mut exact, mut fast] = [[0.0; SIDE * SIDE]; 2];
    tiles::multiply(MatMut::from_row_major_slice_mut(&mut exact, SIDE, SIDE), Accum::Replace, a, b);
    multiply(
        kernel,
        MatMut::from_row_major_slice_mut(&mut fast, SIDE, SIDE),
        Part::Whole,
        Accum::Replace,
        a,
        b,
    );
    let error: f32 = exact.iter().zip(fast).map(|(exact, fast)| (exact - fast).powi(2)).sum();
    let size: f32 = exact.iter().map(|exact| exact * exact).sum();
    (error / size).sqrt() < kernel.encoding.tolerance()
}
