import { checkFlag, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import type { FileOptions } from '../options.js'

export function checkFileOptions(given: FileOptions): FileOptions {
  const { cacheBytes, keepAll } = checkKnownOptions('files', given, ['cacheBytes', 'keepAll'])
  if (cacheBytes !== undefined && !(typeof cacheBytes === 'number' && cacheBytes >= 0))
    throw invalidArgument('files.cacheBytes', 'a number of bytes, or Infinity', cacheBytes)
  if (checkFlag('files.keepAll', keepAll, false) && cacheBytes !== undefined)
    throw invalidArgument('files.cacheBytes', 'left out, since `keepAll` evicts nothing', cacheBytes)
  return { cacheBytes, keepAll }
}
