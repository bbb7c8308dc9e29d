// Loads an optional package that has a native binary. For Node, Bun and Deno only.
//
// A bundler that follows such an import copies the package's JavaScript without its binary, or fails the build. So the
// import is one that no bundler can see. The bundle then no longer lies where PlaitDB was installed, so the package is
// looked for from the running program too. It is never looked for from the working directory, which may be anyone's.

import { realpathSync } from 'node:fs'
import nodeModule from 'node:module'
import { isAbsolute } from 'node:path'
import { messageOf, PlaitError } from './errors.js'

type NativePackage = 'sodium-native' | '@photostructure/sqlite' | 'classic-level'

/** webpack and Turbopack follow what `createRequire` returns wherever they can tell that it is called. */
const requireFrom: (file: string) => NodeJS.Require = Reflect.get(nodeModule, 'createRequire')

function orNothing(find: () => string): string[] {
  try {
    return [find()]
  } catch {
    return []
  }
}

/** The files whose `node_modules` are searched, in order. */
function* origins(): Generator<string> {
  const main = process.argv[1] ?? ''
  const files = [
    // Empty in a CommonJS bundle, which has `__filename` in its place.
    import.meta.url,
    typeof __filename === 'string' && isAbsolute(__filename) ? __filename : '',
    ...(isAbsolute(main) ? orNothing(() => realpathSync(main)) : []),
  ].filter(Boolean)
  // pnpm shows PlaitDB's dependencies to PlaitDB alone.
  for (const file of files) yield* [...orNothing(() => requireFrom(file).resolve('plaitdb/package.json')), file]
}

function originOf(name: NativePackage): string | undefined {
  for (const file of origins()) if (orNothing(() => requireFrom(file).resolve(name)).length > 0) return file
  return undefined
}

/** The file that `loadNativePackage` loads, for another thread to load too. */
export function nativePackagePath(name: NativePackage): string | undefined {
  const origin = originOf(name)
  return origin && requireFrom(origin).resolve(name)
}

/** The package's exports. If it is absent or cannot load, throws `UNSUPPORTED` with `advice` and the reason. */
export function loadNativePackage<Exports>(name: NativePackage, advice = `Install ${name}`): Exports {
  const origin = originOf(name)
  if (!origin) throw new PlaitError('UNSUPPORTED', `${advice} (${name} is not installed where this program looks)`)
  try {
    return requireFrom(origin)(name)
  } catch (cause) {
    const reason = messageOf(cause).trim().split('\n')[0]
    throw new PlaitError('UNSUPPORTED', `${advice} (${name} is installed, but does not load: ${reason})`, { cause })
  }
}
