/** "Quantize…": runtime, format, plan, progress, and the result beside the original. */

import { existsSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import type { Inspection } from '../protocol/inspection';
import {
  describeProgress,
  type FormatChoice,
  type QuantizeRequest,
  type QuantizeResult,
} from '../protocol/jobs';
import { formatBytes, formatPercent, sizeChange } from '../protocol/wording';
import { inert } from './notices';
import type { Panels } from './panels';
import { chooseFormat } from './pickers';
import { approvePlan, formatFault } from './plan-picker';

export async function quantizeInteractively(
  engine: Engine,
  panels: Panels,
  given: string,
  knownFormat?: string,
): Promise<void> {
  const [model, choices] = await Promise.all([
    engine.ask('inspect', { path: given }),
    engine.ask('choices', { path: given }),
  ]);
  const title = inert(`Quantize ${model.name}`);
  const offered = knownFormat ? undefined : await chooseRuntime(title, choices);
  const format =
    knownFormat ??
    (offered && (await chooseFormat(title, offered, (text) => formatFault(engine, given, text))));
  const request =
    format &&
    (await approvePlan(engine, title, { path: given, format, out: freeDestination(model, format) }));
  if (!request) return;

  const result = await runWithProgress(engine, inert(`Quantizing ${model.name}`), request);
  if (panels.activeModel !== given) panels.open({ kind: 'inspector', path: given });
  panels.open({ kind: 'inspector', path: result.out }, { column: vscode.ViewColumn.Beside, fresh: true });
  for (const { message } of result.problems) void vscode.window.showWarningMessage(inert(message));
  const summary = `${sizeChange(result.sourceBytes, result.bytes)}, ${formatPercent(result.relativeError)} error`;
  void vscode.window.showInformationMessage(`Quantized: ${summary}.`);
}

/** The formats that the chosen runtime loads. The question is skipped where there is one answer. */
async function chooseRuntime(title: string, all: FormatChoice[]): Promise<FormatChoice[] | undefined> {
  const portable = all.filter((choice) => choice.portable);
  if (portable.length === 0) return all;
  const item = (
    label: string,
    detail: string,
    choices: FormatChoice[],
  ): vscode.QuickPickItem & { choices: FormatChoice[] } => {
    const sizes = choices.map(({ bytes }) => bytes);
    return {
      label,
      detail,
      description: `${formatBytes(Math.min(...sizes))} to ${formatBytes(Math.max(...sizes))}`,
      choices,
    };
  };
  const items = [
    item('transformers or vLLM', 'A compressed-tensors folder: INT4, INT8, FP8, NVFP4 or MXFP4', portable),
    item(
      'Only in Quantlens',
      'Any format, to study and compare; it can be dequantized for other runtimes',
      all,
    ),
  ];
  return (
    await vscode.window.showQuickPick(items, {
      title,
      placeHolder: 'Where will the model run?',
      ignoreFocusOut: true,
    })
  )?.choices;
}

/** Beside the model, unless that is inside the Hugging Face cache or just outside the workspace. */
function freeDestination(model: Inspection, format: string): string {
  const roots = vscode.workspace.workspaceFolders?.map(({ uri }) => uri.fsPath) ?? [];
  const beside = path.dirname(model.path);
  const parent = roots.includes(model.path)
    ? model.path
    : path.basename(beside) === 'snapshots'
      ? (roots[0] ?? os.homedir())
      : beside;
  const stem = path.join(parent, `${path.basename(model.name)}-${/\w+/.exec(format)?.[0]}`);
  for (let copy = 1; ; copy++) {
    const out = copy === 1 ? stem : `${stem}-${copy}`;
    if (!existsSync(out)) return out;
  }
}

async function runWithProgress(
  engine: Engine,
  title: string,
  request: QuantizeRequest,
): Promise<QuantizeResult> {
  return vscode.window.withProgress(
    { location: vscode.ProgressLocation.Notification, title, cancellable: true },
    (bar, token) => {
      const controller = new AbortController();
      token.onCancellationRequested(() => controller.abort());
      let shown = 0;
      return engine.run('quantize', request, {
        signal: controller.signal,
        update(progress) {
          bar.report({ increment: 100 * (progress.fraction - shown), message: describeProgress(progress) });
          shown = progress.fraction;
        },
      });
    },
  );
}
