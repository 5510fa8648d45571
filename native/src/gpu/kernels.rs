//! Every shader. They are in one table so that the tests can translate them all for Metal and DirectX.

use super::launch::Kernel;

/// A row names a file in `shaders`, and perhaps a shared one that precedes it.
macro_rules! kernels {
    ($($constant:ident = $entry:ident($name:literal $(after $shared:literal)?);)+) => {
        $(pub const $constant: Kernel = Kernel::$entry(
            $name,
            concat!(
                $(include_str!(concat!("shaders/", $shared, ".wgsl")),)?
                include_str!(concat!("shaders/", $name, ".wgsl")),
            ),
        );)+

        #[cfg(test)]
        pub const ALL: &[Kernel] = &[$($constant),+];
    };
}

kernels! {
    ATTENTION_DOTS = by_elements("attention_dots" after "attention");
    ATTENTION_KEYS = by_elements("attention_keys" after "attention");
    ATTENTION_QUERIES = by_elements("attention_queries" after "attention");
    COLLECT = by_elements("collect");
    COMBINE = by_elements("combine");
    CONVOLVE = by_elements("convolve");
    COPY = by_elements("copy");
    DECODE = by_elements("decode");
    DELTA_DECAYS = by_elements("delta_decays" after "delta");
    DELTA_KEYS = by_elements("delta_keys" after "delta");
    DELTA_PAIRS = by_elements("delta_pairs" after "delta");
    DELTA_SCAN = by_groups("delta_scan" after "delta");
    DELTA_STATES = by_elements("delta_states" after "delta");
    DELTA_VALUES = by_elements("delta_values" after "delta");
    ENCODE = by_elements("encode");
    HISTOGRAM = by_elements("histogram");
    MAP = by_elements("map");
    NORMALIZE = by_groups("normalize");
    PICK = by_elements("pick");
    POOL = by_elements("pool");
    PRODUCT = by_groups("product");
    ROTATE = by_elements("rotate");
    SOFTMAX = by_groups("softmax");
    TOP = by_elements("top");
    TRANSPOSE = by_elements("transpose");
    UNIFORM = by_elements("uniform");
    WIDEN = by_elements("widen");
}
