// Where the server is. A portal may serve it under a path prefix.

export const prefix = new URL("..", import.meta.url).pathname.slice(0, -1);
