/** Writes to QUANTLENS_REFERENCE the hashes that every other platform must match. */

import { writeFileSync } from 'node:fs';

import { hashRoundings, Workplace } from './command-line.mjs';

const place = new Workplace();
try {
  writeFileSync(process.env.QUANTLENS_REFERENCE, JSON.stringify(await hashRoundings(place), null, 2));
} finally {
  place.remove();
}
