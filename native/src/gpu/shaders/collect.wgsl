@group(0) @binding(1) var<storage, read> x: array<f32>;
// Where each list starts, then the lists.
@group(0) @binding(2) var<storage, read> lists: array<u32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// Arguments: the range of rows of x that is bound, and where the lists begin.
fn element(row: u32, column: u32) {
    var sum = 0.0;
    for (var i = lists[row]; i < lists[row + 1]; i++) {
        let source = lists[argument(2) + i];
        if source >= argument(0) && source < argument(1) {
            sum += x[aligned(1, source, column)];
        }
    }
    output[aligned(3, row, column)] += sum;
}
