import path from 'node:path';

import { checkpointsIn, enterCache } from '../locate';
import { listFolder } from '../sources';
import { hubCache } from './settings';

/** The checkpoints that the Hub's cache on this disk holds. Its other repositories are passed over. */
export async function cachedModels(): Promise<{ name: string; path: string }[]> {
  const inRepository = async (folder: string): ReturnType<typeof cachedModels> => {
    const snapshot = await enterCache(path.join(hubCache(), folder));
    const [repository, files] = [folder.split('--').slice(1).join('/'), await checkpointsIn(snapshot)];
    return files.map((file) => ({
      name: files.length > 1 ? `${repository}/${file}` : repository,
      path: path.join(snapshot, file),
    }));
  };
  const folders = (await listFolder(hubCache()).catch(() => [])).filter((name) =>
    name.startsWith('models--'),
  );
  return (await Promise.all(folders.map((folder) => inRepository(folder).catch(() => [])))).flat();
}
