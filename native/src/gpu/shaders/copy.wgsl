@group(0) @binding(1) var<storage, read> source: array<u32>;
@group(0) @binding(2) var<storage, read_write> destination: array<u32>;

// Arguments: the row, column and width of the source, then of the destination.
fn element(row: u32, column: u32) {
    let read = (argument(0) + row) * argument(2) + argument(1) + column;
    let written = (argument(3) + row) * argument(5) + argument(4) + column;
    destination[windowed(2, written)] = source[windowed(1, read)];
}
