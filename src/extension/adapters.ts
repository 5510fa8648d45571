/** Asking for the base of an adapter. */

import type { AdapterSummary } from '../protocol/inspection';
import { withAdapter } from '../protocol/merged';
import { inert } from './notices';
import { chooseModel } from './pickers';

/** Gives the path of the base that the user chooses, with the adapter merged in. */
export async function chooseBase(
  name: string,
  { path, base, baseOnDisk }: AdapterSummary,
): Promise<string | undefined> {
  const title = `Choose the base model of ${name}${base && !baseOnDisk ? `, which was trained on ${base}` : ''}`;
  const offered =
    base && baseOnDisk
      ? [
          {
            label: inert(base),
            description: 'what it was trained on',
            detail: inert(baseOnDisk),
            value: baseOnDisk,
          },
        ]
      : [];
  const chosen = await chooseModel(inert(title), offered);
  return chosen && withAdapter(chosen, path);
}
