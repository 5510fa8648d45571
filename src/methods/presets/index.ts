import { badUsage } from '../../protocol/errors';
import { didYouMean } from '../../protocol/wording';
import type { Method } from '../pipeline';
import { rtn } from './rtn';

export const METHODS: Method[] = [rtn];

export function methodNamed(name = rtn.name): Method {
  const method = METHODS.find((known) => known.name === name.toLowerCase());
  if (method) return method;
  const names = METHODS.map((known) => known.name);
  throw badUsage(
    `There is no method "${name}".${didYouMean(name, names)} The methods are: ${names.join(', ')}.`,
  );
}
