@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> taps: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Arguments: the number of taps, the rows of x, and the `Direction`.
fn element(row: u32, column: u32) {
    let is_backward = argument(2) == 1;
    let reach = min(argument(0), select(row + 1, argument(1) - row, is_backward));
    var sum = 0.0;
    for (var distance = 0u; distance < reach; distance++) {
        let source = select(row - distance, row + distance, is_backward);
        sum += taps[aligned(2, argument(0) - 1 - distance, column)] * x[aligned(1, source, column)];
    }
    output[aligned(3, row, column)] = sum;
}
