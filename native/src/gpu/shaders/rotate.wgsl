@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> angles: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Arguments: the width of a head, the number of pairs in it, and the direction.
fn element(row: u32, column: u32) {
    let pairs = argument(1);
    let within = column % argument(0);
    let here = aligned(1, row, column);
    var value = x[here];
    if within < 2 * pairs {
        let cosine = windowed(2, row * 2 * pairs + within % pairs);
        let partner = select(x[here - pairs], -x[here + pairs], within < pairs);
        value = value * angles[cosine] + bitcast<f32>(argument(2)) * partner * angles[cosine + pairs];
    }
    output[aligned(3, row, column)] = value;
}
