import type { Engine } from '../engine/client';
import type { Diagnostics } from './findings';
import type { Panels } from './panels';

/** What every command works with. */
export interface Workbench {
  engine: Engine;
  panels: Panels;
  findings: Diagnostics;
}
