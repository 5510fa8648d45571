@group(0) @binding(1) var<storage, read> a: array<f32>;
@group(0) @binding(2) var<storage, read> b: array<f32>;
@group(0) @binding(3) var<storage, read_write> output: array<f32>;

// A workgroup makes a tile of 32 by 32, each lane 4 by 4 of it, from 16 terms at a time in shared memory.
const TILE = 32u;
const TERMS = 16u;
const LANES_ACROSS = TILE / 4;

var<workgroup> from_a: array<vec4f, TERMS * LANES_ACROSS>;
var<workgroup> from_b: array<vec4f, TERMS * LANES_ACROSS>;

// Arguments, in pairs: the strides of a, those of b, the range of terms, the range of columns, and
// the shape of the output. Then the rows of a tile, which are fewer where a binding holds fewer.
fn group_at(tile_row: u32, tile_column: u32, lane: u32) {
    let corner = vec2(tile_row * argument(10), argument(6) + tile_column * TILE);
    let ends = vec2(min(argument(8), corner.x + argument(10)), argument(7));
    var sums = mat4x4f();
    for (var first = argument(4); first < argument(5); first += TERMS) {
        for (var place = lane; place < TERMS * LANES_ACROSS; place += WORKGROUP) {
            let term = first + place / LANES_ACROSS;
            var four = mat2x4f();
            for (var i = 0u; i < 4 && term < argument(5); i++) {
                let at = min(corner + 4 * (place % LANES_ACROSS) + i, ends - 1);
                four[0][i] = a[windowed(1, at.x * argument(0) + term * argument(1))];
                four[1][i] = b[windowed(2, term * argument(2) + at.y * argument(3))];
            }
            from_a[place] = four[0];
            from_b[place] = four[1];
        }
        workgroupBarrier();
        for (var term = 0u; term < TERMS; term++) {
            let down = from_a[term * LANES_ACROSS + lane / LANES_ACROSS];
            let across = from_b[term * LANES_ACROSS + lane % LANES_ACROSS];
            sums += mat4x4f(down.x * across, down.y * across, down.z * across, down.w * across);
        }
        workgroupBarrier();
    }
    for (var i = 0u; i < 16; i++) {
        let at = corner + 4 * vec2(lane / LANES_ACROSS, lane % LANES_ACROSS) + vec2(i / 4, i % 4);
        if all(at < ends) {
            output[windowed(3, at.x * argument(9) + at.y)] += sums[i / 4][i % 4];
        }
    }
}
