//! Every shader, as wgpu hands it to Metal and to DirectX 12. No adapter is needed.

mod fxc;

use naga::{
    Module,
    back::{hlsl, msl},
    proc::{BoundsCheckPolicies, BoundsCheckPolicy},
    valid::{Capabilities, ModuleInfo, ValidationFlags, Validator},
};

use super::{
    kernels::{self, PRODUCT},
    launch::Kernel,
    product::Variant,
};
use fxc::Refusal;

/// That of macOS 11, the oldest that VS Code runs on.
const MSL_VERSION: (u8, u8) = (2, 3);

struct Shader {
    name: String,
    module: Module,
    info: ModuleInfo,
    has_f16: bool,
}

impl Shader {
    /// It may need no feature of the adapter but F16, and that only if it says so.
    fn of(kernel: Kernel) -> Self {
        let name = format!("{} {}", kernel.name, kernel.declarations);
        let text = kernel.text();
        let has_f16 = kernel.declarations.contains("enable f16");
        let capabilities = if has_f16 { Capabilities::SHADER_FLOAT16 } else { Capabilities::empty() };
        let module = naga::front::wgsl::parse_str(&text)
            .unwrap_or_else(|error| panic!("{name}: {}", error.emit_to_string(&text)));
        let info = Validator::new(ValidationFlags::all(), capabilities)
            .validate(&module)
            .unwrap_or_else(|error| panic!("{name}: {}", error.emit_to_string(&text)));
        Self { name, module, info, has_f16 }
    }

    fn msl(&self) -> String {
        let restricted = BoundsCheckPolicy::Restrict;
        let options = msl::Options {
            lang_version: MSL_VERSION,
            bounds_check_policies: BoundsCheckPolicies {
                index: restricted,
                buffer: restricted,
                ..Default::default()
            },
            zero_initialize_workgroup_memory: false,
            force_loop_bounding: false,
            ..Default::default()
        };
        let (text, translation) = msl::write_string(&self.module, &self.info, &options, &Default::default())
            .unwrap_or_else(|error| panic!("{}: {error}", self.name));
        assert!(matches!(translation.entry_point_names[..], [Ok(_)]), "{}", self.name);
        text
    }

    /// FXC compiles shader model 5.1. With it, no adapter offers F16.
    fn hlsl(&self) -> String {
        let options = hlsl::Options {
            shader_model: if self.has_f16 { hlsl::ShaderModel::V6_2 } else { hlsl::ShaderModel::V5_1 },
            zero_initialize_workgroup_memory: false,
            force_loop_bounding: false,
            ..Default::default()
        };
        let mut text = String::new();
        let reflection = hlsl::Writer::new(&mut text, &options, &Default::default())
            .write(&self.module, &self.info, None)
            .unwrap_or_else(|error| panic!("{}: {error}", self.name));
        assert!(matches!(reflection.entry_point_names[..], [Ok(_)]), "{}", self.name);
        text
    }
}

fn shaders() -> impl Iterator<Item = Shader> {
    let plain = kernels::ALL.iter().filter(|kernel| kernel.name != PRODUCT.name);
    let products = Variant::all().map(|variant| Shader::of(variant.kernel(&variant.declarations())));
    plain.copied().map(Shader::of).chain(products)
}

#[test]
fn every_shader_translates_to_msl_and_hlsl_with_nothing_that_fxc_refuses() {
    for shader in shaders() {
        assert!(shader.msl().contains("kernel void"), "{}", shader.name);
        assert!(shader.hlsl().contains("[numthreads("), "{}", shader.name);
        assert_eq!(fxc::refusals(&shader.module, &shader.info), [], "{}", shader.name);
    }
}

/// A body for `group_at`, and what FXC makes of it.
const SAMPLES: &[(&str, Option<Refusal>)] = {
    use Refusal::*;
    &[
        ("var v = vec4f(); v[lane] = 1; output[lane] = v.x;", Some(IndexedWrite)),
        ("var m = mat4x4f(); m[lane] = vec4f(1); output[lane] = m[1].x;", Some(IndexedWrite)),
        (
            "var m = mat2x4f(); for (var i = 0u; i < lane; i++) { m[0][i] = output[i]; } output[lane] = m[0].y;",
            Some(IndexedWrite),
        ),
        ("var a = array<vec4f, 4>(); a[lane].y = 1; output[lane] = a[row][lane];", None),
        ("if lane < 8 { output[lane] = across_lanes(lane, 1, true); }", Some(VaryingBarrier)),
        ("if row < 8 { output[lane] = across_lanes(lane, 1, true); }", None),
        (
            "if lane >= argument(0) { return; } output[lane] = across_lanes(lane, 1, true);",
            Some(VaryingBarrier),
        ),
        ("if output[0] > 0 { output[lane] = across_lanes(lane, 1, true); }", Some(VaryingBarrier)),
        (
            "for (var i = 0u; i < argument(0); i += lane) { output[lane] += across_lanes(lane, 1, true); }",
            Some(VaryingBarrier),
        ),
        (
            "var n = 0u; while n < lane { n++; } if n > 2 { output[lane] = across_lanes(lane, 1, true); }",
            Some(VaryingBarrier),
        ),
        ("var n = 0u; while n < lane { n++; } output[lane] = across_lanes(lane, f32(n), true);", None),
        ("partials[0] = f32(lane); workgroupBarrier(); output[lane] = partials[0];", Some(Race)),
        ("output[0] += f32(lane);", Some(Race)),
        ("if lane == 0 { output[0] += f32(lane); }", None),
        ("var a = array<f32, 5000>(); a[lane] = 1; output[lane] = a[row];", Some(TooManyRegisters)),
        ("large[lane] = 1; workgroupBarrier(); output[lane] = large[row];", Some(TooMuchWorkgroupMemory)),
    ]
};

fn sample(body: &str) -> Shader {
    let declarations = &format!(
        "@group(0) @binding(1) var<storage, read_write> output: array<f32>;
        var<workgroup> large: array<f32, 8193>;
        fn group_at(row: u32, column: u32, lane: u32) {{ {body} }}"
    );
    Shader::of(Kernel { declarations, ..Kernel::by_groups("sample", "") })
}

#[test]
fn what_fxc_refuses_is_found_and_its_neighbours_pass() {
    for (body, expected) in SAMPLES {
        let Shader { module, info, .. } = sample(body);
        let found: Vec<_> = fxc::refusals(&module, &info).into_iter().map(|(refusal, _)| refusal).collect();
        assert_eq!(found, expected.as_slice(), "{body}");
    }
}
