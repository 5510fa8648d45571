import * as vscode from 'vscode';

import type { EngineSettings } from '../protocol/engine';

export const SECTION = 'quantlens';

export function readSettings(): EngineSettings {
  const settings = vscode.workspace.getConfiguration(SECTION);
  return {
    inBackground: true,
    device: settings.get('device', 'auto'),
    threads: settings.get<number>('threads', 0) || undefined,
  };
}
