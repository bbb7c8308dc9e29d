// An update that is a pipeline. It runs on this device, and the log holds only the fields that it has changed. So it merges
// as `$set` and `$unset` do, and no other device has to compute the same result.
import { describe, PlaitError } from '../../base/errors.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { takeDocument } from '../engine/input.js'
import { type Document, isSame, type Path } from '../merge/compare.js'
import { type Op, WHOLE } from '../merge/ops.js'
import { Pipeline } from '../query/aggregate.js'
import type { Matcher } from '../query/filter.js'
import type { Modification } from './update.js'

const STAGES = ['$set', '$addFields', '$unset', '$project', '$replaceRoot', '$replaceWith']

function differences(before: Document, after: Document, path: Path): Op[] {
  const gone = Object.keys(before).filter((name) => !Object.hasOwn(after, name))
  const changed = Object.entries(after).flatMap(([name, value]): Op[] => {
    const old = Object.hasOwn(before, name) ? before[name] : undefined
    if (isPlainObject(old) && isPlainObject(value)) return differences(old, value, [...path, name])
    return isSame(old, value) ? [] : [['set', [...path, name], value]]
  })
  return [...gone.map((name): Op => ['unset', [...path, name]]), ...changed]
}

export class PipelineUpdate implements Modification {
  readonly #pipeline: Pipeline
  readonly #managed: readonly string[]

  /** The fields that the collection has `managed` stay, even if the pipeline leaves them out. */
  constructor(stages: readonly unknown[], arrayFilters: unknown, managed: readonly string[]) {
    if (arrayFilters !== undefined)
      throw new PlaitError('INVALID_ARGUMENT', 'An update that is a pipeline takes no arrayFilters')
    const other = stages
      .flatMap((stage) => (isPlainObject(stage) ? Object.keys(stage) : []))
      .find((name) => !STAGES.includes(name))
    if (other !== undefined) {
      const message = `An update that is a pipeline cannot have the stage ${describe(other)}`
      throw new PlaitError('INVALID_ARGUMENT', `${message}. It takes ${STAGES.join(', ')}`)
    }
    this.#pipeline = new Pipeline(stages)
    this.#managed = managed
  }

  opsFor(doc: Document, { environment }: Matcher): Op[] {
    const [result] = this.#pipeline.run([doc], () => [], environment)
    const ops = differences(doc, takeDocument('The result of the pipeline', result), WHOLE)
    return ops.filter(([name, path]) => name !== 'unset' || path.length > 1 || !this.#managed.includes(path[0]))
  }

  opsOnInsert(): Op[] {
    return []
  }
}
