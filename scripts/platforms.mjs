/** The platforms that Quantlens is packed for, under the names that Node and VS Code give them. */

/** Rust's name for each. Windows has MinGW's, since the packages for x64 are built on Linux. */
export const RUST_TARGETS = {
  'linux-x64': 'x86_64-unknown-linux-gnu',
  'linux-arm64': 'aarch64-unknown-linux-gnu',
  'win32-x64': 'x86_64-pc-windows-gnu',
  'win32-arm64': 'aarch64-pc-windows-msvc',
  'darwin-x64': 'x86_64-apple-darwin',
  'darwin-arm64': 'aarch64-apple-darwin',
};

/** @typedef {keyof typeof RUST_TARGETS} Platform */

/** @type {Platform[]} */
export const BUILT_ON_LINUX = ['linux-x64', 'linux-arm64', 'win32-x64'];

/** The oldest that VS Code itself runs on: RHEL 8 and Debian 10. */
export const GLIBC = '2.28';
