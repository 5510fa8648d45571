/** What is wrong with checkpoints, in the Problems panel. */

import * as vscode from 'vscode';

import type { Inspection, Problem } from '../protocol/inspection';
import type { Page } from '../protocol/page';
import { RUNTIME_NAMES, type RuntimeName } from '../protocol/runtimes';
import { nameCandidate } from '../protocol/wording';
import { inert, withProgress } from './notices';
import type { Workbench } from './workbench';

const MOST_PER_MODEL = 200;

/** A diagnostic can only point into text, so its place in a tensor goes into the address of the file. */
function addressOf(file: string, { tensor, at }: Problem): vscode.Uri {
  const query = tensor ? Buffer.from(JSON.stringify({ tensor, at })).toString('base64url') : '';
  return vscode.Uri.file(file).with({ query });
}

export function placeIn({ query }: vscode.Uri): Pick<Page, 'tensor' | 'at'> {
  try {
    const { tensor, at } = JSON.parse(Buffer.from(query, 'base64url').toString()) as Problem;
    return { tensor, at };
  } catch {
    return {};
  }
}

export class Diagnostics implements vscode.Disposable {
  private readonly collection = vscode.languages.createDiagnosticCollection('quantlens');

  /** Replaces whatever was said of the model before. */
  publish({ path, files: [file = path] }: Pick<Inspection, 'path' | 'files'>, problems: Problem[]): void {
    const { Error, Warning } = vscode.DiagnosticSeverity;
    const outdated = [...this.collection].filter(([uri]) => uri.fsPath === vscode.Uri.file(file).fsPath);
    for (const [uri] of outdated) this.collection.delete(uri);
    const errorsFirst = problems.toSorted((a, b) => a.severity.localeCompare(b.severity));
    this.collection.set(
      errorsFirst.slice(0, MOST_PER_MODEL).map((problem) => {
        const severity = problem.severity === 'error' ? Error : Warning;
        const diagnostic = new vscode.Diagnostic(new vscode.Range(0, 0, 0, 0), problem.message, severity);
        return [addressOf(file, problem), [Object.assign(diagnostic, { source: 'Quantlens' })]] as const;
      }),
    );
  }

  dispose(): void {
    this.collection.dispose();
  }
}

/** All runtimes are offered, since whether one can load the model is the question. */
export async function checkForRuntime(workbench: Workbench, path: string): Promise<void> {
  const picked = await vscode.window.showQuickPick(
    RUNTIME_NAMES.map((label) => ({ label })),
    {
      title: inert(`Check ${nameCandidate({ path })}`),
      placeHolder: 'Where should the model load?',
      ignoreFocusOut: true,
    },
  );
  if (picked) await check(workbench, path, picked.label);
}

export async function check(
  { engine, findings }: Workbench,
  path: string,
  runtime?: RuntimeName,
): Promise<void> {
  const model = await withProgress(`Checking ${nameCandidate({ path })}`, (call) =>
    engine.run('check', { path, runtime }, call),
  );
  findings.publish(model, model.problems);
  const verdict = `No problems found in ${model.name}${runtime ? ` for ${runtime}` : ''}.`;
  if (model.problems.length > 0) await vscode.commands.executeCommand('workbench.actions.view.problems');
  else void vscode.window.showInformationMessage(inert(verdict));
}
