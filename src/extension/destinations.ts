/** Where a result goes, unless the user says otherwise. */

import { existsSync } from 'node:fs';
import path from 'node:path';

import * as vscode from 'vscode';

import type { CompactInspection } from '../protocol/compact';
import type { OutputKind } from '../protocol/jobs';
import type { RecipeRequest } from '../protocol/recipe';
import { nameCandidate } from '../protocol/wording';
import { SAMPLE_MODEL, workspaceHome } from './models';

/** Beside the model, unless that is on the Hub, inside its cache or the extension, or just outside the workspace. */
export function homeFor(model: CompactInspection): string {
  const roots = vscode.workspace.workspaceFolders?.map(({ uri }) => uri.fsPath) ?? [];
  const own = model.adapter?.path ?? model.path;
  const beside = path.dirname(own);
  const isCached = beside.split(path.sep).slice(-2).includes('snapshots');
  const isNotOurs = own === SAMPLE_MODEL || own.startsWith('hf:') || isCached;
  return roots.includes(own) ? own : isNotOurs ? workspaceHome() : beside;
}

export function freeDestination(
  home: string,
  modelName: string,
  recipe: RecipeRequest,
  outputKind: OutputKind,
): string {
  // With a size, the format is only where the allocator starts.
  const label = nameCandidate((recipe.size ?? recipe.fit) ? { ...recipe, format: undefined } : recipe)
    .replace(/:.*/, '')
    .replaceAll(' ', '-');
  for (let copy = 1; ; copy++) {
    // A recipe is often named after its model.
    const name = [
      modelName,
      !label || label === modelName ? 'quantized' : label,
      ...(copy > 1 ? [copy] : []),
    ].join('-');
    const out = path.join(home, outputKind === 'gguf' ? `${name}.gguf` : name);
    if (!existsSync(out)) return out;
  }
}
