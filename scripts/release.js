// A build of the released commit, made from the repository's own history.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'

const RELEASE = '013dd2f'
const root = fileURLToPath(new URL('..', import.meta.url))
/** Beneath node_modules, so that it finds its dependencies there. */
const cache = join(root, 'node_modules', '.cache')
const built = join(cache, `plaitdb-${RELEASE}`)

export function hasRelease() {
  try {
    execFileSync('git', ['cat-file', '-e', `${RELEASE}^{commit}`], { cwd: root, stdio: 'ignore' })
    return true
  } catch {
    console.warn(
      `Commit ${RELEASE} is not in this clone, so the tests against it are skipped. Run: git fetch --unshallow`,
    )
    return false
  }
}

function build() {
  mkdirSync(cache, { recursive: true })
  const work = mkdtempSync(join(cache, 'building-'))
  const files = ['src', 'package.json', 'tsconfig.json']
  execFileSync('tar', ['-x'], {
    cwd: work,
    input: execFileSync('git', ['archive', RELEASE, ...files], { cwd: root, maxBuffer: 2 ** 26 }),
  })
  execFileSync(join(root, 'node_modules', '.bin', 'tsc'), ['--noCheck'], { cwd: work })
  try {
    renameSync(work, built)
  } catch (error) {
    // Another test file was building it at the same time.
    rmSync(work, { recursive: true })
    if (!existsSync(built)) throw error
  }
}

/** The URL of a module of the release, which is built on first use. */
export function releaseUrl(path) {
  if (!existsSync(built)) build()
  return pathToFileURL(join(built, 'dist', path)).href
}
