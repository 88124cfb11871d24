/** A value that is usually at hand, and costs a promise only when it is not. */
export type Later<T> = T | Promise<T>

/** A failure is reported where the value is awaited, which may be never if whoever wanted it has left. */
function quietly<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {})
  return promise
}

export function andThen<T, U>(value: Later<T>, next: (value: T) => Later<U>): Later<U> {
  return value instanceof Promise ? quietly(value.then(next)) : next(value)
}

export function allOf<T>(values: Later<T>[]): Later<T[]> {
  return values.some((value) => value instanceof Promise) ? quietly(Promise.all(values)) : (values as T[])
}
