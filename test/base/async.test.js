import { describe, expect, test } from 'vitest'
import { BatchQueue } from '../../src/base/async/batch-queue.js'
import { Condition } from '../../src/base/async/condition.js'

describe('BatchQueue', () => {
  /** A queue whose batches take every job that waits, and put back all but `most`. */
  function recording(most = Infinity) {
    const ran = []
    const queue = new BatchQueue(async () => {
      const names = []
      while (queue.nextJob) names.push(queue.take().name)
      queue.putBack(names.splice(most).length)
      ran.push(names.join(''))
    })
    return { queue, ran }
  }

  test('batches the jobs that wait together, up to a task', async () => {
    const { queue, ran } = recording()
    for (const name of 'ab') queue.push({ name })
    const task = queue.alone(async () => ran.push('task'))
    queue.push({ name: 'c' })
    expect(ran).toEqual([])
    await queue.draining
    expect(ran).toEqual(['ab', 'task', 'c'])
    expect(await task).toBe(2)
    expect(queue.draining).toBeUndefined()
  })

  test('runs jobs that were put back before later ones', async () => {
    const { queue, ran } = recording(2)
    for (const name of 'abcde') queue.push({ name })
    await queue.draining
    expect(ran).toEqual(['ab', 'cd', 'e'])
  })

  test('goes on after a task that fails', async () => {
    const { queue, ran } = recording()
    const task = queue.alone(() => Promise.reject(new Error('failed')))
    queue.push({ name: 'a' })
    await expect(task).rejects.toThrow('failed')
    await queue.draining
    expect(ran).toEqual(['a'])
  })
})

describe('Condition', () => {
  test('resolves each wait at the first notify at which its test holds, and then forgets the test', async () => {
    const condition = new Condition()
    const tested = []
    let value = 0
    const waits = [0, 2].map((least) => condition.until(() => tested.push(`${value}>=${least}`) && value >= least))
    for (value = 1; value <= 3; value++) condition.notify()
    await Promise.all(waits)
    expect(tested).toEqual(['0>=0', '0>=2', '1>=2', '2>=2'])
  })
})
