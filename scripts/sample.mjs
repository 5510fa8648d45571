/** Writes the bundled sample model. */

import path from 'node:path';

import { saveLlama } from '../test/support/synthetic.mjs';
import { root } from './shell.mjs';

saveLlama(path.join(root, 'media/sample'), { layers: 4 });
