import type { Engine } from '../engine/client';
import type { Diagnostics } from './findings';
import type { Panels } from './panels';
import type { RecipeRuns } from './recipe-runs';

/** What every command works with. */
export interface Workbench {
  engine: Engine;
  panels: Panels;
  findings: Diagnostics;
  runs: RecipeRuns;
}
