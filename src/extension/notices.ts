/** Telling the user things, with names from files kept as plain text. */

import * as vscode from 'vscode';

import { report } from '../protocol/errors';

const ZERO_WIDTH_SPACE = '\u200b';

/** Notifications turn `[text](command:…)` into a link, and pickers turn `$(name)` into an icon. */
export const inert = (text: string): string => text.replace(/([\]$])\(/g, `$1${ZERO_WIDTH_SPACE}(`);

export async function reportingFailures(work: () => Promise<unknown>): Promise<void> {
  try {
    await work();
  } catch (error) {
    const { kind, message, stack } = report(error);
    if (kind === 'cancelled') return;
    if (kind === 'internal') console.error(stack);
    void vscode.window.showErrorMessage(
      inert(kind === 'internal' ? `This is a fault in Quantlens; please report it: ${message}` : message),
    );
  }
}
