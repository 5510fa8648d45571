@group(0) @binding(1) var<storage, read> a: array<f32>;
@group(0) @binding(2) var<storage, read> b: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Arguments, in pairs: the strides of a, those of b, the range of terms, and the first column and
// the width of the output.
fn element(row: u32, offset: u32) {
    let column = argument(6) + offset;
    let from_a = windowed(1, row * argument(0));
    let from_b = windowed(2, column * argument(3));
    let steps = vec2(argument(1), argument(2));
    let end = argument(5);
    var sum = 0.0;
    for (var term = argument(4); term < end; term++) {
        sum += a[from_a + term * steps.x] * b[from_b + term * steps.y];
    }
    output[windowed(3, row * argument(7) + column)] += sum;
}
