@group(0) @binding(1) var<storage, read> left: array<f32>;
@group(0) @binding(2) var<storage, read> right: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// The cases follow `Operator`.
fn apply(a: f32, b: f32) -> f32 {
    switch argument(3) {
        case 0: { return a + b; }
        case 1: { return a - b; }
        case 2: { return a * b; }
        case 3: { return a / b; }
        case 4: { return min(a, b); }
        case 5: { return max(a, b); }
        case 6: { return bitcast<f32>((bitcast<u32>(a) & ~MAGNITUDE) | max(magnitude(a), magnitude(b))); }
        case 7: { return select(b, a, magnitude(a) < INFINITY); }
        default: { return f32(a == b); }
    }
}

fn element(row: u32, column: u32) {
    output[aligned(3, row, column)] = apply(left[aligned(1, row, column)], right[spread(2, row, column)]);
}
