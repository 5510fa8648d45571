/** Telling the user things, with names from files kept as plain text. */

import * as vscode from 'vscode';

import { report } from '../protocol/errors';
import { describeJob, type Progress } from '../protocol/jobs';
import type { Call } from '../protocol/rpc';
import { log, logFailure } from './log';

const ZERO_WIDTH_SPACE = '\u200b';

/** Notifications turn `[text](command:…)` into a link, and pickers turn `$(name)` into an icon. */
export const inert = (text: string): string => text.replace(/([\]$])\(/g, `$1${ZERO_WIDTH_SPACE}(`);

export async function reportingFailures(work: () => Promise<unknown>): Promise<void> {
  try {
    await work();
  } catch (error) {
    const { kind, message } = report(error);
    if (kind === 'cancelled') return;
    if (kind !== 'internal') return void vscode.window.showErrorMessage(inert(message));
    logFailure('A command', error);
    void vscode.window
      .showErrorMessage(
        inert(`This is a fault in Quantlens; please report it with the log: ${message}`),
        'Show Log',
      )
      .then((shows) => shows && log.show());
  }
}

/** For the moment before a page opens, which the Hub can make a long one. */
export const whileReading = <Result>(reading: Promise<Result>): Thenable<Result> =>
  vscode.window.withProgress(
    { location: vscode.ProgressLocation.Window, title: 'Reading the headers' },
    () => reading,
  );

/** A notification with the time left, the layer, the memory and Cancel. */
export async function withProgress<Result>(
  title: string,
  job: (call: Call<Progress>) => Promise<Result>,
): Promise<Result> {
  const options = { location: vscode.ProgressLocation.Notification, title: inert(title), cancellable: true };
  return vscode.window.withProgress(options, (bar, token) => {
    const controller = new AbortController();
    token.onCancellationRequested(() => controller.abort());
    let shown = 0;
    return job({
      signal: controller.signal,
      update(progress) {
        bar.report({ increment: 100 * (progress.fraction - shown), message: describeJob(progress) });
        if (progress.notice) void vscode.window.showInformationMessage(inert(progress.notice));
        shown = progress.fraction;
      },
    });
  });
}
