import { asHubPath, isRemote } from '../../checkpoint/hub/address';
import { locate } from '../../checkpoint/locate';
import { resolveRequest } from '../../plan/recipe-file';
import type { RecipeOnModel } from '../../protocol/allocation';
import type { Problem } from '../../protocol/inspection';
import type { Progress } from '../../protocol/jobs';
import { splitAdapter } from '../../protocol/merged';
import type { JobCall } from '../progress';

export async function fetchIfRemote(request: RecipeOnModel, call: JobCall): Promise<Problem[]> {
  const { base, adapter } = splitAdapter(request.path);
  const problems: Problem[] = [];
  for (const place of adapter ? [adapter, base] : [base]) {
    if (!asHubPath(place) || !isRemote((await locate(place)).path)) continue;
    // A mistyped recipe or adapter should not cost a download.
    await resolveRequest(request);
    if (adapter && place === base)
      await (await import('../../loading/adapters/adapter')).openAdapter(adapter);
    const { download } = await import('../download');
    const update = (progress: Progress): void => call.update({ ...progress, stage: 'downloading' });
    problems.push(...(await download({ path: place }, { ...call, update })).problems);
  }
  return problems;
}
