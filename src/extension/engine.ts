/** The engine as the editor uses it: logged, listed in the side bar, and held to Restricted Mode. */

import * as vscode from 'vscode';

import { Engine } from '../engine/client';
import type { Action } from '../protocol/command-line';
import type { EngineApi, EngineSettings, Jobs, Queries } from '../protocol/engine';
import { badInput } from '../protocol/errors';
import type { Call } from '../protocol/rpc';
import type { JobList } from './job-list';
import { logFailure } from './log';

/** A recipe and a sweep's results name other files, and models to fetch. */
function followsWorkspaceFile({ name, input }: Action): boolean {
  const requests: object[] = [input, ...('candidates' in input ? input.candidates : [])];
  return name === 'recipe' || name === 'results' || requests.some((own) => 'recipe' in own && own.recipe);
}

function refuseUntrusted(action: Action): void {
  if (!vscode.workspace.isTrusted && followsWorkspaceFile(action))
    throw badInput(
      'Recipes and sweeps name other files, so Restricted Mode does not follow them. Run "Manage Workspace Trust" if you trust this folder.',
    );
}

export class EditorEngine extends Engine {
  constructor(
    script: string,
    settings: EngineSettings,
    private readonly jobList: JobList,
  ) {
    super(script, settings);
  }

  override async ask<Name extends keyof Queries>(
    name: Name,
    input: EngineApi[Name]['input'],
    signal?: AbortSignal,
  ): Promise<EngineApi[Name]['output']> {
    refuseUntrusted({ name, input } as Action);
    return super.ask(name, input, signal).catch((error: unknown) => {
      logFailure(name, error);
      throw error;
    });
  }

  override async run<Name extends keyof Jobs>(
    name: Name,
    input: EngineApi[Name]['input'],
    call: Partial<Call<EngineApi[Name]['update']>> = {},
  ): Promise<EngineApi[Name]['output']> {
    const action = { name, input } as Action;
    refuseUntrusted(action);
    // The metadata page tries its edits as they are typed, which is not worth listing.
    if (action.name === 'metadata' && !action.input.out) return super.run(name, input, call);
    return this.jobList.track(action, call, (own) => super.run(name, input, own));
  }
}
