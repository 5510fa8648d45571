@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> gradient: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Arguments: the length of a run, epsilon, and whether it is the gradient that is wanted.
fn group_at(row: u32, run: u32, lane: u32) {
    let length = argument(0);
    let first = (row * launch.columns + run) * length;
    var sums = vec2f();
    for (var i = first + lane; i < first + length; i += WORKGROUP) {
        sums += x[windowed(1, i)] * vec2(x[windowed(1, i)], gradient[windowed(2, i)]);
    }
    let mean_square = across_lanes(lane, sums.x, true) / f32(length) + bitcast<f32>(argument(1));
    let along = across_lanes(lane, sums.y, true) / f32(length) / mean_square;
    for (var i = first + lane; i < first + length; i += WORKGROUP) {
        let value = x[windowed(1, i)];
        output[windowed(3, i)] = select(value, gradient[windowed(2, i)] - value * along, argument(2) == 1) / sqrt(mean_square);
    }
}
