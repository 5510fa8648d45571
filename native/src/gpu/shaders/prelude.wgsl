// Precedes every kernel. A kernel supplies its bindings, and the function that its entry calls.

struct Launch {
    first_row: u32,
    invocations: u32,
    columns: u32,
    // Where each binding's window starts in its buffer.
    origins: array<vec4u, 2>,
    arguments: array<vec4u, 3>,
}

@group(0) @binding(0) var<uniform> launch: Launch;

const MAGNITUDE = 0x7fffffffu;
const INFINITY = 0x7f800000u;

fn argument(index: u32) -> u32 {
    return launch.arguments[index / 4][index % 4];
}

// An index into a whole tensor, as an index into the window at `@binding(binding)`.
fn windowed(binding: u32, index: u32) -> u32 {
    return index - launch.origins[(binding - 1) / 4][(binding - 1) % 4];
}

// For a binding of the same shape as the work.
fn aligned(binding: u32, row: u32, column: u32) -> u32 {
    return windowed(binding, row * launch.columns + column);
}

// For a binding with a value per block. Arguments 0 to 2 are the block's shape and the first row.
fn spread(binding: u32, row: u32, column: u32) -> u32 {
    let blocks_across = (launch.columns + argument(1) - 1) / argument(1);
    return windowed(binding, (row + argument(2)) / argument(0) * blocks_across + column / argument(1));
}

// Shaders may assume that floats are finite and flush subnormals, so these go by the bits.
fn magnitude(value: f32) -> u32 {
    return bitcast<u32>(value) & MAGNITUDE;
}

fn rank(value: f32) -> i32 {
    let bits = bitcast<i32>(value);
    return bits ^ ((bits >> 31) & i32(MAGNITUDE));
}

// Some drivers' tanh overflows to NaN on large arguments.
fn squash(x: f32) -> f32 {
    return select(tanh(clamp(x, -10.0, 10.0)), x, magnitude(x) > INFINITY);
}
