// The entry of a kernel that supplies `fn group_at(row, column, lane)`. A whole workgroup shares each place.

var<workgroup> partials: array<f32, WORKGROUP>;

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
    group_at(launch.first_row + id.x / launch.columns, id.x % launch.columns, lane);
}

// The sum, or the largest, of every lane's value.
fn across_lanes(lane: u32, value: f32, is_sum: bool) -> f32 {
    workgroupBarrier();
    partials[lane] = value;
    workgroupBarrier();
    var result = partials[0];
    for (var other = 1u; other < WORKGROUP; other++) {
        result = select(max(result, partials[other]), result + partials[other], is_sum);
    }
    return result;
}
