/** The output channel. */

import * as vscode from 'vscode';

import { report } from '../protocol/errors';

export const log = vscode.window.createOutputChannel('Quantlens', { log: true });

export function logFailure(what: string, error: unknown): void {
  const { kind, message, stack } = report(error);
  if (kind === 'internal') log.error(`${what}: ${stack ?? message}`);
  else if (kind !== 'cancelled') log.warn(`${what}: ${message}`);
}
