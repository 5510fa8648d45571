import { type Stats, unwatchFile, watchFile } from 'node:fs';

const POLL_MS = 700;
/** Longer than a poll, so that a file that is still being written does not count. */
const SETTLE_MS = 1500;

/** It polls, since the editor's watchers miss network disks, and files that are replaced outside the workspace. */
export class FileWatch {
  private readonly files = new Set<string>();
  private timer?: NodeJS.Timeout;

  constructor(private readonly onChange: () => void) {}

  add(...files: string[]): void {
    for (const file of files.filter((own) => !this.files.has(own))) {
      this.files.add(file);
      watchFile(file, { interval: POLL_MS, persistent: false }, this.notice);
    }
  }

  dispose(): void {
    clearTimeout(this.timer);
    for (const file of this.files) unwatchFile(file, this.notice);
  }

  private readonly notice = (now: Stats, before: Stats): void => {
    if (now.mtimeMs === before.mtimeMs && now.size === before.size && now.ino === before.ino) return;
    clearTimeout(this.timer);
    this.timer = setTimeout(this.onChange, SETTLE_MS);
  };
}
