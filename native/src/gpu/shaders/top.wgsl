@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read_write> survivors: array<f32>;

// Each value finds its place within its run. Arguments: the length of a run, how many survive it,
// and the width of the output.
fn element(row: u32, column: u32) {
    let run = column / argument(0);
    let own = rank(x[aligned(1, row, column)]);
    let end = min((run + 1) * argument(0), launch.columns);
    var place = 0u;
    for (var other = run * argument(0); other < end && place < argument(1); other++) {
        let theirs = rank(x[aligned(1, row, other)]);
        place += u32(theirs > own || (theirs == own && other < column));
    }
    if place < argument(1) {
        survivors[windowed(2, row * argument(2) + run * argument(1) + place)] = f32(column);
    }
}
