import path from 'node:path';

/** This file runs from a bundle in `dist`, or in tests from where it lies. */
export const PACKAGE_ROOT = path.join(__dirname, path.basename(__dirname) === 'dist' ? '..' : '../..');
