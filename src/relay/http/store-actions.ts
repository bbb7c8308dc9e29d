// Removing and readmitting a store, by the status page's forms and by `/stores/ROOT`.
import type { IncomingMessage } from 'node:http'
import { mistake } from '../../base/errors.js'
import { type CidText, hashToCid } from '../../codec/cid.js'
import type { RelayContext } from '../context.js'
import type { Monitor } from '../monitor.js'
import { storeIdOf } from '../store-id.js'
import type { Relay } from '../types.js'
import { type Action, FORM_BYTES, type FormSubject, formToken, isFormToken, readFormToken } from './forms.js'
import { confirmationPage, noticePage } from './status-page.js'

export interface RoutesContext extends RelayContext {
  relay: Relay
  monitor: Monitor
}

export interface Page {
  status?: number
  body: string
}

const ACTIONS: Action[] = ['remove', 'readmit']

const NOT_HELD = 'The relay held no store with this root, so it erased nothing. It refuses that root from now on'
const NOT_REMOVED = 'No store with this root had been removed, so nothing has changed'

const checkRoot = (text: string): CidText => hashToCid(storeIdOf(text))

export async function remove({ relay }: RoutesContext, root: string): Promise<{ erased: boolean; message?: string }> {
  const erased = await relay.remove(root)
  return erased ? { erased } : { erased, message: NOT_HELD }
}

export async function readmit({ relay, monitor }: RoutesContext, root: string): Promise<{ message?: string }> {
  const wasRemoved = await monitor.stores.isRemoved(checkRoot(root))
  await relay.readmit(root)
  return wasRemoved ? {} : { message: NOT_REMOVED }
}

export const namesAction = (query: URLSearchParams): boolean => ACTIONS.some((action) => query.has(action))

function subjectOf({ adminToken }: RoutesContext, query: URLSearchParams): FormSubject & { root: CidText } {
  const [action, other] = ACTIONS.filter((name) => query.has(name))
  if (!action || other) throw mistake('The URL must have either ?remove=ROOT or ?readmit=ROOT')
  return { adminToken: adminToken as string, action, root: checkRoot(query.get(action) as string) }
}

/** Changes nothing. */
export async function askToConfirm(context: RoutesContext, query: URLSearchParams): Promise<Page> {
  const subject = subjectOf(context, query)
  const { action, root } = subject
  const [store, isRemoved] = await Promise.all([
    context.monitor.stores.get(root),
    context.monitor.stores.isRemoved(root),
  ])
  if (action === 'readmit' && !isRemoved) return { body: noticePage('Nothing to readmit', NOT_REMOVED, root) }
  return { body: confirmationPage({ action, root, store, token: formToken(subject, context.runtime.now()) }) }
}

export async function submit(context: RoutesContext, query: URLSearchParams, request: IncomingMessage): Promise<Page> {
  const subject = subjectOf(context, query)
  const { action, root } = subject
  const token = await readFormToken(request)
  const refusal = (status: number, why: string): Page => ({ status, body: noticePage('Nothing was done', why, root) })
  if (token === undefined) return refusal(413, `A form can have at most ${FORM_BYTES} bytes`)
  if (!isFormToken(token, subject, context.runtime.now()))
    return refusal(403, 'The form has expired, or is not the one for this action. Start again from the status page')
  if (action === 'remove') {
    const { erased, message = 'The relay has erased its copy, and refuses the store' } = await remove(context, root)
    return { body: noticePage(erased ? 'Removed' : 'There was no such store', message, root) }
  }
  const { message } = await readmit(context, root)
  if (message) return { body: noticePage('Nothing to readmit', message, root) }
  return { body: noticePage('Readmitted', 'Its devices can bring the store back', root) }
}
