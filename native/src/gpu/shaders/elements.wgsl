// The entry of a kernel that supplies `fn element(row, column)`.

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if id.x < launch.invocations {
        element(launch.first_row + id.x / launch.columns, id.x % launch.columns);
    }
}
